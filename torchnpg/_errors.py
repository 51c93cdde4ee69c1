"""What torchnpg raises and warns with, beside `ValueError` for bad input."""


class ConvergenceError(RuntimeError):
    """A solver has no answer that it can vouch for."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance. Its result says by how much."""


class TheoryWarning(UserWarning):
    """The settings are outside the hypotheses of the paper's theorems."""
