"""Where a run is stored: its folder, its logs, and how values are written there."""
