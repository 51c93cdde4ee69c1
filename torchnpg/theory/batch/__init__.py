"""Checking a natural gradient on a batch of observations, with no model."""
