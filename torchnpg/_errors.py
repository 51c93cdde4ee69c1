"""The errors and warnings of torchnpg. Bad input raises a plain `ValueError`."""


class ConvergenceError(RuntimeError):
    """A solver could not reach an answer that it can verify."""


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance. Its result says by how much."""


class TheoryWarning(UserWarning):
    """The settings are outside the hypotheses of the paper's theorems."""


class Stopped(KeyboardInterrupt):
    """The run was asked to stop, and has written its checkpoint. It also ends a serial sweep."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(number, message)
        self.number = number
        self.message = message

    def __str__(self) -> str:
        return self.message
