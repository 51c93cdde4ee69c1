"""Differentiating a network that uses activation checkpointing.

A checkpoint drops its activations, and runs its layers again in the backward pass. By then the
parameters that `call_pure` put in are gone. The reentrant kind also refuses `torch.autograd.grad`.
So such a network is run in a mode that keeps an ordinary graph, which saves no memory.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks
from torch.overrides import TorchFunctionMode


def with_whole_graph(function: Callable[[], Tensor]) -> Tensor:
    """Return `function()`, with an autograd graph in which there is no checkpoint."""
    # A checkpoint that is not reentrant works by hooks, so it fails here. Any other failure will
    # come again below.
    with suppress(RuntimeError), disable_saved_tensors_hooks("the network uses checkpointing"):
        result = function()
        if not _has_reentrant_checkpoint(result):
            return result
    mode = _KeepActivations()
    with mode:
        result = function()
    return mode.recomputed(result)


def _has_reentrant_checkpoint(result: Any) -> bool:
    waiting = [getattr(result, "grad_fn", None)]
    seen = {None}
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if _is_reentrant(node):
                return True
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return False


def _is_reentrant(node: Any) -> bool:
    """Return whether a node of the graph is a reentrant checkpoint, which keeps what it ran."""
    return hasattr(node, "run_function") and hasattr(node, "tensor_indices")


class _KeepActivations(TorchFunctionMode):
    """Makes each operation keep what its backward pass needs, inside a checkpoint too."""

    def __init__(self) -> None:
        super().__init__()
        self._outputs: dict[Any, Any] = {}  # for each reentrant checkpoint, with a graph

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args = self.recomputed(args)
        kwargs = {key: self.recomputed(value) for key, value in (kwargs or {}).items()}
        with saved_tensors_hooks(Tensor.detach, lambda saved: saved):  # The innermost hooks count.
            return func(*args, **kwargs)

    def recomputed(self, value: Any) -> Any:
        """Replace each output of a reentrant checkpoint by that of a plain call of its function."""
        if type(value) in (list, tuple):
            return type(value)(map(self.recomputed, value))
        node: Any = value.grad_fn if isinstance(value, Tensor) else None
        if not _is_reentrant(node):
            return value
        if node not in self._outputs:
            inputs = list(node.inputs)
            for index, tensor in zip(node.tensor_indices, node.saved_tensors, strict=True):
                inputs[index] = tensor
            with torch.enable_grad(), self:
                outputs = node.run_function(*inputs)
            self._outputs[node] = self.recomputed(
                outputs if isinstance(outputs, tuple) else [outputs]
            )
        return self._outputs[node][value.output_nr]
