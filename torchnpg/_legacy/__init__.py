"""Everything that knows of earlier releases. No other folder asks which one wrote something."""
