"""The errors and warnings beside those in `functional`. Bad input raises a `ValueError`."""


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
