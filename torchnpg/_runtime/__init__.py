"""Keeping the process in order: autograd's modes, random state, memory, files and undoing."""
