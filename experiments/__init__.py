"""The experiments of `torchnpg experiment=NAME`, shipped as `torchnpg.experiments`.

Each module has a function `run(config, folder, ...)`, and a YAML file in conf/experiment.
"""
