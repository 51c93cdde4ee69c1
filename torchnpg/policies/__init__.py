"""Softmax policies as torch modules, and features for them."""
