"""How a solver says that it has not converged."""


class ConvergenceError(RuntimeError):
    """A solver could not reach an answer that it can verify."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance. Its result says by how much."""
