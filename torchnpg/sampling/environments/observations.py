"""Observations of any space, encoded as rows of numbers.

An encoded observation holds every number of the raw one, in float64, with a category as its index
from 0. Where the space has images, the row is bytes: one for each pixel, and eight for each other
number. Rollouts store encoded observations, and `obs` always stands for a batch of them.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check


@dataclass(frozen=True)
class Part:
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
    """Where each part of a Box, Discrete, MultiDiscrete, MultiBinary, Dict or Tuple is encoded.

    Args:
        pixels: whether a Box of uint8 with two or more axes, up to 255, is an image.

    Attributes:
        size, width: the numbers in an observation, and its features when categories are one-hot.
        stored, dtype: the length and the dtype of an encoded observation.
    """

    def __init__(self, space: Any, pixels: bool = True) -> None:
        self.parts: list[Part] = []
        self.space = space
        self.pixels = pixels
        self._tree = self._read(space, ())
        self.size = sum(part.size for part in self.parts)
        self.width = sum(sum(part.counts) or part.size for part in self.parts)
        if not self.size:
            raise ValueError(f"the observation space {space} is empty")
        self.is_discrete = all(part.kind in ("category", "binary") for part in self.parts)
        self.is_vector = isinstance(self._tree, Part) and (
            len(self._tree.shape) == 1 or self._tree.kind == "category"
        )

        self.images = [part for part in self.parts if part.kind == "image"]
        self.dtype = np.uint8 if self.images else np.float64
        lengths = [p.size * (8 if self.images and p.kind != "image" else 1) for p in self.parts]
        ends = np.cumsum([0, *lengths]).tolist()
        self.stored = ends[-1]
        self._places = [slice(*pair) for pair in itertools.pairwise(ends)]

    def encode(self, observations: Any, count: int | None = None) -> np.ndarray:
        """Encode a batch of observations, as vector environments give it, into [N, stored]."""
        arrays = [_read_part(part, observations, True) for part in self.parts]
        if len({len(array) for array in arrays} | {count or len(arrays[0])}) > 1:
            raise ValueError("the parts of the observations differ in their number of rows")
        obs = np.empty((len(arrays[0]), self.stored), self.dtype)
        for part, place, array in zip(self.parts, self._places, arrays, strict=True):
            obs[:, place] = self._stored(part, array.reshape(len(array), -1))
        self.require_valid(obs)
        return obs

    def write(self, observation: Any, row: np.ndarray) -> None:
        """Encode one observation into `row`.

        The caller checks it afterwards, with `require_valid`.
        """
        for part, place in zip(self.parts, self._places, strict=True):
            row[place] = self._stored(part, _read_part(part, observation, False).reshape(-1))

    def require_valid(self, obs: np.ndarray) -> None:
        for part, place in zip(self.parts, self._places, strict=True):
            if part.kind != "image":
                values = np.ascontiguousarray(obs[:, place]).view(np.float64)
                if not np.isfinite(values).all():
                    value = check.describe(values[~np.isfinite(values)][0])
                    raise ValueError(f"an {part.name} holds {value}; it must be finite")
                if (
                    part.counts
                    and (bad := (values < 0) | (values >= part.counts) | (values % 1 != 0)).any()
                ):
                    value = (values + part.start)[bad][0]
                    raise ValueError(f"the {part.name} {value:g} is outside its space")

    def numbers(self, observations: Any) -> Tensor:
        """Return a batch of raw observations as [N, size], in float64.

        Its images may have any dtype.
        """
        return torch.from_numpy(
            (Layout(self.space, False) if self.images else self).encode(observations)
        )

    def values(self, obs: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the numbers [N, size] in encoded observations, or in the result of `numbers`."""
        if obs.dtype != torch.uint8 or self.parts == self.images:
            return obs.to(dtype)
        pieces = [obs[:, place] for place in self._places]
        pieces = [
            x
            if part.kind == "image"
            else x.clone(memory_format=torch.contiguous_format).view(torch.float64)
            for part, x in zip(self.parts, pieces, strict=True)
        ]
        return torch.cat([piece.to(dtype) for piece in pieces], 1)

    def _stored(self, part: Part, array: np.ndarray) -> np.ndarray:
        if part.kind != "image":
            array = np.subtract(array, part.start, dtype=np.float64, order="C")
            return array.view(np.uint8) if self.images else array
        if array.dtype != np.uint8 and (bad := ~np.isin(array, np.arange(256))).any():
            value = check.describe(array[bad][0].item())
            raise ValueError(f"an {part.name} holds {value}, but its space is of uint8")
        return array

    def columns_of(self, *kinds: str) -> Tensor:
        """Return a mask [size] of the numbers that belong to parts of these kinds."""
        return torch.tensor([part.kind in kinds for part in self.parts for _ in range(part.size)])

    def one_hot(self, obs: Tensor) -> Tensor:
        if not any(part.counts for part in self.parts):
            return obs
        check.require_memory(24 * len(obs) * self.width, "a batch of one-hot observations")
        pieces = []
        for part, piece in self.split(obs, False):
            pieces += [
                obs.new_zeros(len(obs), count).scatter_(1, piece[:, i : i + 1].long(), 1.0)
                for i, count in enumerate(part.counts)
            ] or [piece]
        return torch.cat(pieces, 1)

    def nested(self, features: Tensor, one_hot: bool) -> Any:
        """Return features in the space's own structure.

        Without `one_hot`, whole numbers are int64.
        """
        leaves = {}
        for part, piece in self.split(features, one_hot):
            if not (one_hot and part.counts):
                piece = piece.reshape(len(piece), *part.shape)
            whole = not one_hot and part.kind in ("category", "whole")
            leaves[part.path] = piece.long() if whole else piece
        return _fill(self._tree, lambda part: leaves[part.path])

    def example(self, count: int) -> Tensor:
        """Return fixed random observations, in the form of `numbers`, on which to try a network."""
        rng = np.random.default_rng(0)
        columns: list[np.ndarray] = []
        for part in self.parts:
            if part.kind == "real":
                columns.append(rng.normal(size=(count, part.size)))
            else:
                choices = part.counts or (256 if part in self.images else 2)
                columns.append(rng.integers(choices, size=(count, part.size)))
        return torch.from_numpy(np.concatenate(columns, 1, dtype=np.float64))

    def split(self, rows: Tensor, one_hot: bool) -> Iterator[tuple[Part, Tensor]]:
        widths = [sum(p.counts) if one_hot and p.counts else p.size for p in self.parts]
        return zip(self.parts, rows.split(widths, 1), strict=True)

    def _read(self, space: Any, path: tuple[Any, ...]) -> Any:
        from gymnasium import spaces

        if isinstance(space, spaces.Dict):
            return {key: self._read(each, (*path, key)) for key, each in space.spaces.items()}
        if isinstance(space, spaces.Tuple):
            return tuple(self._read(each, (*path, i)) for i, each in enumerate(space.spaces))
        if isinstance(space, spaces.Discrete):
            part = Part(path, (), "category", (int(space.n),), int(space.start))
        elif isinstance(space, spaces.MultiDiscrete):
            counts = tuple(space.nvec.ravel().tolist())
            part = Part(path, space.shape, "category", counts, space.start.ravel())
        elif isinstance(space, spaces.MultiBinary):
            part = Part(path, space.shape, "binary")
        elif isinstance(space, spaces.Box):
            kind = {"f": "real", "b": "binary"}.get(np.dtype(space.dtype).kind, "whole")
            image = space.dtype == np.uint8 and len(space.shape) > 1 and space.high.max() == 255
            part = Part(path, space.shape, "image" if image and self.pixels else kind)
        else:
            raise ValueError(
                f"observations in {space} are not supported. Wrap the environment so that they are "
                "Box, Discrete, MultiDiscrete or MultiBinary, or a Dict or Tuple of those"
            )
        self.parts.append(part)
        return part


def _read_part(part: Part, observations: Any, batched: bool) -> np.ndarray:
    """Return one part's numbers without copying them. Axes of length 1 may be missing, or extra."""
    try:
        for key in part.path:
            observations = observations[key]
        if isinstance(observations, Tensor):
            observations = observations.detach().cpu().double().numpy()
        array = np.asarray(observations)
        array = array if array.dtype.kind in "biuf" else array.astype(np.float64)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{part.name} is missing, or is not numbers ({error!r})") from None
    shape = array.shape[batched:]
    same = shape == part.shape or [n for n in shape if n != 1] == [n for n in part.shape if n != 1]
    if not same or array.ndim < batched:
        wanted = ", ".join(map(str, ("N", *part.shape) if batched else part.shape))
        what = f"a batch of {part.name}s" if batched else f"an {part.name}"
        raise ValueError(f"{what} has shape [{wanted}], got {list(array.shape)}")
    return array


def _fill(tree: Any, leaf: Callable[[Part], Tensor]) -> Any:
    if isinstance(tree, Mapping):
        return {key: _fill(each, leaf) for key, each in tree.items()}
    return tuple(_fill(each, leaf) for each in tree) if isinstance(tree, tuple) else leaf(tree)
