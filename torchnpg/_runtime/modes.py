"""Running a function with autograd on or off, whatever mode the caller is in.

Both leave inference mode, whose tensors could not be differentiated later, and autocast, whose
half precision is too coarse for F. Neither switches a mode that is right already, which would cost
as much as several operations on a small table.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def _with_autograd(is_on: bool, function: Function) -> Function:
    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return call(*arguments, **keywords)
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return call(*arguments, **keywords)
        if torch.is_grad_enabled() == is_on:
            return function(*arguments, **keywords)
        with torch.set_grad_enabled(is_on):
            return function(*arguments, **keywords)

    return cast(Function, call)


def tracked(function: Function) -> Function:
    """Decorate a function so that it runs with autograd on."""
    return _with_autograd(True, function)


def untracked(function: Function) -> Function:
    """Decorate a function so that it runs with autograd off."""
    return _with_autograd(False, function)
