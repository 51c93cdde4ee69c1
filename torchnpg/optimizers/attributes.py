"""Reading the attributes of a user's update rule, which no checkpoint holds."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_DEPTH = 6


def hyperparameters(rule: Any, without: Collection[str] = ()) -> dict[str, Any]:
    """Return the public attributes that are numbers, strings or None."""
    return {
        name: value
        for name, value in vars(rule).items()
        if isinstance(value, bool | int | float | str | None)
        and not (name.startswith("_") or name in without)
    }


def digests(rule: Any, without: Collection[str], saved: Iterable[Tensor]) -> dict[str, Any]:
    """Return for each attribute a value that differs once the data in the attribute has changed.

    The tensors in `saved`, such as the policy's parameters, are in the checkpoint and do not count.
    """
    skipped = set(map(id, saved))
    return {
        name: _digest(value, skipped, _DEPTH)
        for name, value in vars(rule).items()
        if name not in without
    }


def changed(before: dict[str, Any], after: dict[str, Any]) -> list[str]:
    """Return the names of the attributes whose `digests` differ."""
    return [name for name in after if after[name] != before.get(name)]


def _digest(value: Any, skipped: set[int], depth: int) -> Any:
    """Return a comparable summary of the data in a value, or None if it is known to hold none."""
    if isinstance(value, torch.optim.Optimizer):
        value = list(value.state.values())
    elif isinstance(value, nn.Module):
        value = list(value.parameters())
    elif isinstance(value, torch.Generator):
        value = value.get_state()
    elif isinstance(value, np.random.Generator):
        value = value.bit_generator.state
    if value is None or id(value) in skipped or depth == 0:
        return None
    if isinstance(value, Tensor):
        return hash(value.detach().to_dense().cpu().double().numpy().tobytes())
    if isinstance(value, np.ndarray | np.generic):
        return hash(value.tobytes())
    if isinstance(value, bool | int | float | str):
        return repr(value)
    if isinstance(value, Collection) and not isinstance(value, type):
        items = value.values() if isinstance(value, Mapping) else value
        summaries = [_digest(item, skipped, depth - 1) for item in items]
        return summaries if any(summary is not None for summary in summaries) else None
    return None
