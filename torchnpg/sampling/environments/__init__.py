"""The boundary to environments. Nothing outside this folder knows of their habits."""
