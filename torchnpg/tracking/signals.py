"""Ctrl-C and SIGTERM, held back until the loop can write a checkpoint."""

import signal
import threading
from types import FrameType
from typing import Any, Self

from torchnpg._errors import Stopped


class HeldSignals:
    """A context that holds the signals back.

    It does nothing off the main thread, or within another such context.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        outer = getattr(signal.getsignal(signal.SIGINT), "__self__", None)
        is_main_thread = threading.current_thread() is threading.main_thread()
        if is_main_thread and not isinstance(outer, HeldSignals):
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

    def pass_on(self) -> None:
        """Let a signal that was held take its usual course. Call it after the block."""
        if self.received:
            signal.raise_signal(self.received)

    def release(self, message: str) -> None:
        """Act on the held signal by raising `Stopped` with this message.

        A SIGTERM goes to the launcher's handler instead, if there is one. With submitit, the job
        then runs on until it is requeued.
        """
        number = self.received
        self.received = None
        assert number is not None
        if number == signal.SIGTERM and callable(self._previous[number]):
            self._previous[number](number, None)
        else:
            raise Stopped(number, message)
