"""Soft evaluation, visitation, the Bellman operator and the optimal solution."""
