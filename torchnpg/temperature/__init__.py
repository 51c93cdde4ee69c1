"""Choosing τ: what it costs, the τ for a given accuracy, and schedules."""
