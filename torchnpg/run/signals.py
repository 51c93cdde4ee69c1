"""Ctrl-C and SIGTERM, held back until the loop can write a checkpoint."""

import signal
import threading
from types import FrameType
from typing import Any, Self


class Stopped(BaseException):
    """The run was asked to stop. Like KeyboardInterrupt, it also ends a serial sweep."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(number, message)
        self.number, self.message = number, message


class HeldSignals:
    def __init__(self) -> None:
        self.received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._hold)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _hold(self, number: int, frame: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:  # a second Ctrl-C does not wait
            raise KeyboardInterrupt
        self.received = number

    def release(self, message: str) -> None:
        """Stop, unless a launcher has its own handler: submitit goes on until it is requeued."""
        number, self.received = self.received, None
        assert number is not None
        if number == signal.SIGTERM and callable(self._previous[number]):
            self._previous[number](number, None)
        else:
            raise Stopped(number, message)
