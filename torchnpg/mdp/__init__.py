"""The validated model, its dense and sparse transitions, built-in problems and readers."""
