"""Observations of any space as rows of numbers, and those rows as a network's inputs.

A batch of raw observations becomes *codes* [N, D]: every number in it, in float64, with a category
as its index from 0. Rollouts store codes. *Features* are codes after scaling and one-hot encoding.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torchnpg._checks as check

_CLIP = 10.0  # standard deviations


@dataclass(frozen=True)
class _Part:
    """One leaf of a space."""

    path: tuple[Any, ...]
    shape: tuple[int, ...]
    kind: str  # "real", "whole", "binary", "image" or "category"
    counts: tuple[int, ...] = ()  # of each entry's categories
    start: Any = 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def name(self) -> str:
        return "observation" + "".join(f"[{key!r}]" for key in self.path)


class Layout:
    """Where each part of a Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple space goes.

    Attributes:
        size, width: the number of codes, and of features when categories are one-hot.
    """

    def __init__(self, space: Any) -> None:
        self.parts: list[_Part] = []
        self._tree = self._read(space, ())
        self.size = sum(part.size for part in self.parts)
        self.width = sum(sum(part.counts) or part.size for part in self.parts)
        if not self.size:
            raise ValueError(f"the observation space {space} is empty")
        self.is_discrete = all(part.kind in ("category", "binary") for part in self.parts)
        self.is_vector = isinstance(self._tree, _Part) and (
            len(self._tree.shape) == 1 or self._tree.kind == "category"
        )

    def codes(self, observations: Any, batched: bool = True) -> np.ndarray:
        """[N, D] from a batch as vector environments give it, or [1, D] from one observation."""
        columns = [_read_part(part, observations, batched) for part in self.parts]
        if len({len(column) for column in columns}) > 1:
            raise ValueError("the parts of the observations differ in their number of rows")
        return columns[0] if len(columns) == 1 else np.concatenate(columns, 1)

    def columns_of(self, *kinds: str) -> Tensor:
        """[D], True for the codes of these kinds."""
        return torch.tensor([part.kind in kinds for part in self.parts for _ in range(part.size)])

    def one_hot(self, codes: Tensor) -> Tensor:
        if not any(part.counts for part in self.parts):
            return codes
        check.require_memory(24 * len(codes) * self.width, "a batch of one-hot observations")
        pieces = []
        for part, piece in self._split(codes, False):
            pieces += [
                codes.new_zeros(len(codes), count).scatter_(1, piece[:, i : i + 1].long(), 1.0)
                for i, count in enumerate(part.counts)
            ] or [piece]
        return torch.cat(pieces, 1)

    def nested(self, features: Tensor, one_hot: bool) -> Any:
        """The space's own structure. Without `one_hot`, categories and whole numbers are int64."""
        leaves = {}
        for part, piece in self._split(features, one_hot):
            if not (one_hot and part.counts):
                piece = piece.reshape(len(piece), *part.shape)
            whole = not one_hot and part.kind in ("category", "whole")
            leaves[part.path] = piece.long() if whole else piece
        return _fill(self._tree, lambda part: leaves[part.path])

    def example(self, count: int) -> Tensor:
        """Codes on which to try a network."""
        rng = np.random.default_rng(0)
        codes = [
            rng.normal(size=(count, part.size))
            if part.kind == "real"
            else rng.integers(part.counts or 2, size=(count, part.size))
            for part in self.parts
        ]
        return torch.from_numpy(np.concatenate(codes, 1, dtype=np.float64))

    def _split(self, rows: Tensor, one_hot: bool) -> Iterator[tuple[_Part, Tensor]]:
        widths = [sum(p.counts) if one_hot and p.counts else p.size for p in self.parts]
        return zip(self.parts, rows.split(widths, 1), strict=True)

    def _read(self, space: Any, path: tuple[Any, ...]) -> Any:
        from gymnasium import spaces

        if isinstance(space, spaces.Dict):
            return {key: self._read(each, (*path, key)) for key, each in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._read(each, (*path, i)) for i, each in enumerate(space.spaces))
        if isinstance(space, spaces.Discrete):
            part = _Part(path, (), "category", (int(space.n),), int(space.start))
        elif isinstance(space, spaces.MultiDiscrete):
            counts = tuple(space.nvec.ravel().tolist())
            part = _Part(path, space.shape, "category", counts, space.start.ravel())
        elif isinstance(space, spaces.MultiBinary):
            part = _Part(path, space.shape, "binary")
        elif isinstance(space, spaces.Box):
            kind = {"f": "real", "b": "binary"}.get(np.dtype(space.dtype).kind, "whole")
            image = space.dtype == np.uint8 and len(space.shape) > 1 and space.high.max() == 255
            part = _Part(path, space.shape, "image" if image else kind)
        else:
            raise ValueError(
                f"observations in {space} are not supported. Wrap the environment so that they are "
                "Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those"
            )
        self.parts.append(part)
        return part


class Moments(nn.Module):
    """The running mean and variance of each column."""

    mean: Tensor
    variance: Tensor
    count: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size, dtype=torch.float64))
        self.register_buffer("variance", torch.ones(size, dtype=torch.float64))
        self.register_buffer("count", torch.zeros((), dtype=torch.float64))

    @property
    def deviation(self) -> Tensor:
        return (self.variance + 1e-8).sqrt()

    def update(self, rows: Tensor) -> None:
        share = len(rows) / (self.count + len(rows))
        shift = rows.mean(0) - self.mean
        self.variance.lerp_(rows.var(0, correction=0), share).add_(share * (1 - share) * shift**2)
        self.mean += share * shift
        self.count += len(rows)


class Features(nn.Module):
    """Codes to features. Images are divided by 255. With `normalize`, once some codes have been
    observed, other Box entries are standardised by `centre` and `spread`, and clipped.

    Those two follow the running `moments` only when told to, since moving them moves the policy.
    """

    scaled: Tensor
    divisor: Tensor
    centre: Tensor
    spread: Tensor

    def __init__(self, layout: Layout, normalize: bool, one_hot: bool = True) -> None:
        super().__init__()
        self.layout, self.one_hot = layout, one_hot
        scaled = layout.columns_of("real", *["whole"] * one_hot) & normalize
        self.register_buffer("scaled", scaled, persistent=False)
        self.register_buffer("divisor", 1 + 254 * layout.columns_of("image"), persistent=False)
        self.moments = Moments(layout.size) if scaled.any() else None
        if self.moments is not None:
            self.register_buffer("centre", self.moments.mean.clone())
            self.register_buffer("spread", self.moments.variance.clone())

    def forward(self, codes: Tensor) -> Tensor:
        x = codes / self.divisor
        if self.moments is not None and self.moments.count:
            standard = (codes - self.centre).div_(self.spread).clamp_(-_CLIP, _CLIP)
            x = torch.where(self.scaled, standard, x)
        return self.layout.one_hot(x) if self.one_hot else x

    def observe(self, codes: Tensor) -> None:
        """Add to the running moments. The first codes also set the standardisation."""
        if self.moments is not None:
            self.moments.update(codes)
            if self.moments.count == len(codes):
                self.follow()

    def follow(self, fraction: float = 1.0) -> None:
        """Move the standardisation this far toward the running moments."""
        if self.moments is not None:
            self.centre.lerp_(self.moments.mean, fraction)
            self.spread.lerp_(self.moments.deviation, fraction)


def _read_part(part: _Part, observations: Any, batched: bool) -> np.ndarray:
    try:
        for key in part.path:
            observations = observations[key]
        if isinstance(observations, Tensor):
            observations = observations.detach().cpu().double().numpy()
        array = np.array(observations, dtype=np.float64)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{part.name} is missing, or is not numbers ({error!r})") from None
    array = array if batched else array[None]
    if array.ndim == 0 or array.shape[1:] != part.shape:
        wanted = ", ".join(map(str, ("N", *part.shape)))
        raise ValueError(f"a batch of {part.name}s has shape [{wanted}], got {list(array.shape)}")
    array = array.reshape(len(array), part.size)
    if not np.isfinite(array).all():
        value = check.describe(array[~np.isfinite(array)][0])
        raise ValueError(f"an {part.name} holds {value}; it must be finite")
    if part.counts:
        index = array - part.start
        if (bad := (index < 0) | (index >= part.counts) | (index % 1 != 0)).any():
            raise ValueError(f"the {part.name} {array[bad][0]:g} is outside its space")
        return index
    return array


def _fill(tree: Any, leaf: Callable[[_Part], Tensor]) -> Any:
    if isinstance(tree, Mapping):
        return {key: _fill(each, leaf) for key, each in tree.items()}
    return tuple(_fill(each, leaf) for each in tree) if isinstance(tree, tuple) else leaf(tree)
