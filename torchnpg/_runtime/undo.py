"""Undoing a step that fails. Every optimizer and agent does it this way."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def undone_on_failure(
    tensors: Sequence[Tensor], restore: Callable[[], None] | None = None
) -> Iterator[list[Tensor]]:
    """Yield copies of the tensors. If the block raises, call `restore` and put the tensors back."""
    before = [tensor.detach().clone() for tensor in tensors]
    try:
        yield before
    except BaseException:
        if restore:
            restore()
        assign(tensors, before)
        raise


@torch.no_grad()
def assign(tensors: Sequence[Tensor], values: Sequence[Tensor]) -> None:
    """Copy each value into its tensor."""
    for tensor, value in zip(tensors, values, strict=True):
        tensor.copy_(value)
