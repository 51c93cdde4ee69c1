"""The command's YAML, shipped as `torchnpg.conf`."""
