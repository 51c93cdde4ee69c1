"""Checking a derivation, a batch, a loss or one of our own steps against an oracle."""
