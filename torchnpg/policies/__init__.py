"""Policies as torch modules, their features, and the families of their action distributions."""
