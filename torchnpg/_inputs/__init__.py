"""Checking what users pass in. Only `checks` needs torch."""
