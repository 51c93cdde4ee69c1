"""Speed beside other libraries (`experiment=benchmark`), and scale (`experiment=scale`)."""
