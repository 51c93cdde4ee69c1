"""Running a user's `update` that calls autograd without turning it on, as releases have let it."""

import traceback
from collections.abc import Callable
from typing import TypeVar
from weakref import WeakSet

import torch

Result = TypeVar("Result")

_AUTOGRAD = (torch.autograd.grad.__code__, torch.autograd.backward.__code__)
_NEED_AUTOGRAD: WeakSet[object] = WeakSet()


def with_autograd_if_needed(
    update: Callable[[], Result], optimizer: object, generator: torch.Generator
) -> Result:
    """Call `update` with autograd off. If autograd itself then fails, turn it on from now on.

    Neither mode serves every such rule: one that changes θ in place needs it off. `update` must
    undo itself when it fails.
    """
    if optimizer not in _NEED_AUTOGRAD:
        random_state = generator.get_state()
        try:
            return update()
        except RuntimeError as error:
            frames = traceback.walk_tb(error.__traceback__)
            if not any(frame.f_code in _AUTOGRAD for frame, _ in frames):
                raise
        generator.set_state(random_state)
    with torch.enable_grad():
        result = update()
    _NEED_AUTOGRAD.add(optimizer)
    return result
