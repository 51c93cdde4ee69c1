"""A batch of observations: a tensor [N, ...], or a dict or tuple of such batches."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check

Observations = Any
_MOST_READINGS = 32


def each(function: Callable[[Any], Any], batch: Observations) -> Observations:
    """Return the same structure, with `function` applied to every array in it."""
    if isinstance(batch, Mapping):
        return {key: each(function, entry) for key, entry in batch.items()}
    if isinstance(batch, tuple):
        results = [each(function, entry) for entry in batch]
        return type(batch)(*results) if hasattr(batch, "_fields") else tuple(results)
    return function(batch)


def arrays(batch: Observations) -> list[Any]:
    leaves: list[Any] = []
    each(leaves.append, batch)
    return leaves


def rows(batch: Observations, index: Any) -> Observations:
    return each(lambda array: array[index], batch)


def readings(observations: Any, device: torch.device) -> Iterator[Observations]:
    """Yield the tensors that the user may have meant, the likeliest first.

    Whole numbers are an `Embedding`'s indices or a `Linear`'s inputs, and a tuple holds either
    several inputs or the rows of one.
    """
    structures = [observations]
    if isinstance(observations, tuple):
        nested = any(map(_is_batch, observations))
        structures = (
            [observations, list(observations)] if nested else [list(observations), observations]
        )
    errors = []
    for structure in structures:
        try:
            options = [_dtypes(array, device) for array in arrays(structure)]
            lengths = {len(choices[0]) for choices in options}
            if len(lengths) != 1:
                raise ValueError(f"the observations' parts must have one length, got {lengths}")
        except ValueError as error:
            errors.append(error)
            continue
        for chosen in itertools.islice(itertools.product(*options), _MOST_READINGS):
            yield _filled(structure, iter(chosen))
    if len(errors) == len(structures):
        raise errors[0]


def _filled(structure: Any, tensors: Iterator[Tensor]) -> Observations:
    return each(lambda _: next(tensors), structure)


def _dtypes(array: Any, device: torch.device) -> list[Tensor]:
    real = check.as_tensor(array, "observations", device).detach().clone()
    if real.ndim == 0 or len(real) == 0:
        raise ValueError("observations must have one row for each state")
    check.require_finite(real, "observations")
    real = real.contiguous()
    options = [real]
    if torch.equal(real, real.round()):
        options.append(real.long())
        if real.shape[1:] == (1,):  # a file of one index for each state is read as a column
            options.append(real[:, 0].long())
    original = array if isinstance(array, Tensor) else np.asarray(array)
    # As numbers, a padding mask would be added to the attention instead.
    return [real.bool(), *options] if str(original.dtype).endswith("bool") else options


def first_rows(observations: Any, count: int) -> Any:
    """Return the first rows of a user's batch of tensors, NumPy arrays or lists."""
    if isinstance(observations, tuple) and not any(map(_is_batch, observations)):
        return observations[:count]
    try:
        return each(lambda array: array[:count], observations)
    except (TypeError, IndexError):
        raise ValueError("observations must have one row for each state") from None


def converted_like(observations: Any, example: Observations, dtype: torch.dtype) -> Observations:
    """Return a user's batch in the structure and the dtypes of `example`.

    Floats are converted to `dtype`.
    """
    leaves = [observations] if isinstance(example, Tensor) else arrays(observations)
    if len(leaves) != len(arrays(example)):
        raise ValueError("the observations must have the same parts at every step")
    tensors = []
    for array, like in zip(leaves, arrays(example), strict=True):
        tensor = array if isinstance(array, Tensor) else check.as_tensor(array, "observations")
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            check.require_finite(tensor, "observations")
        if tensor.ndim < like.ndim or not len(tensor):
            raise ValueError(f"the batch is empty or has no axis of rows: {list(tensor.shape)}")
        if like.ndim == tensor.ndim - 1:
            tensor = tensor[:, 0]
        tensors.append(
            tensor.detach().to(like.device, dtype if like.is_floating_point() else like.dtype)
        )
    return _filled(example, iter(tensors))


def _is_batch(part: Any) -> bool:
    return isinstance(part, Mapping | Tensor | np.ndarray)
