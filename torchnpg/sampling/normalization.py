"""From encoded observations to a network's features: standardised, one-hot, or divided by 255."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from torchnpg._inputs.sampled_settings import Settings
from torchnpg.sampling.environments.observations import Layout

_CLIP = 10.0  # standard deviations
_ROUNDING = 1e-14  # A column whose deviation is below this share of its mean is constant.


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

    def deviation(self, floor: float) -> Tensor:
        """Return √(variance + floor), which is 0 for a constant column if there is no floor."""
        deviation = (self.variance + floor).sqrt()
        return deviation if floor else deviation * (deviation > _ROUNDING * self.mean.abs())

    def update(self, rows: Tensor) -> None:
        share = len(rows) / (self.count + len(rows))
        shift = rows.mean(0) - self.mean
        self.variance.lerp_(rows.var(0, correction=0), share).add_(share * (1 - share) * shift**2)
        self.mean += share * shift
        self.count += len(rows)


class Features(nn.Module):
    """The map from encoded observations to features.

    Images are divided by 255. With `normalize`, the other entries of a Box are standardised by
    `centre` and `spread`, and clipped, once some observations have been seen. An entry that has
    never varied is read as 0. So the features do not depend on the observations' units.

    `centre` and `spread` follow the running `moments` only when `follow` is called, since moving
    them moves the policy.
    """

    scaled: Tensor
    divisor: Tensor
    centre: Tensor
    spread: Tensor
    nonzeros: Tensor

    def __init__(
        self, layout: Layout, normalize: bool, settings: Settings, one_hot: bool = True
    ) -> None:
        super().__init__()
        self.layout = layout
        self.settings = settings
        self.one_hot = one_hot
        self._first_scale: Tensor | None = None
        kinds = ("real", "whole") if one_hot else ("real",)
        scaled = layout.columns_of(*kinds) & normalize
        self.register_buffer("scaled", scaled, persistent=False)
        self.register_buffer("divisor", 1 + 254 * layout.columns_of("image"), persistent=False)
        self.moments = Moments(layout.size) if scaled.any() else None
        if self.moments is not None:
            self.register_buffer("centre", self.moments.mean.clone())
            self.register_buffer("spread", self.moments.variance.clone())
            if settings.ignore_zeros:
                self.register_buffer("nonzeros", self.moments.mean.clone())

    def forward(self, obs: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        if self.layout.parts == self.layout.images:
            return obs.to(dtype, copy=True).div_(255)
        x = self.layout.values(obs)
        if self.moments is not None and self.moments.count:
            spread = self.spread.masked_fill(self.spread == 0, math.inf)
            standard = (x - self.centre).div_(spread).clamp_(-_CLIP, _CLIP)
            x = torch.where(self.scaled, standard, x)
        elif self.moments is not None and self._first_scale is not None:
            x = torch.where(self.scaled, (x / self._first_scale).clamp_(-1, 1), x)
        x = x / self.divisor if self.layout.images else x
        return (self.layout.one_hot(x) if self.one_hot else x).to(dtype)

    @contextmanager
    def scaled_by_first(self, obs: Tensor) -> Iterator[None]:
        """Until there are moments, take each entry's unit from its size in these observations."""
        if self.moments is not None and not self.moments.count and not self.settings.variance_floor:
            largest = self.layout.values(obs).abs().amax(0)
            self._first_scale = largest.masked_fill(largest == 0, math.inf)
        try:
            yield
        finally:
            self._first_scale = None

    def observe(self, obs: Tensor) -> None:
        """Add to the running moments. The first observations also set the standardisation."""
        if self.moments is None:
            return
        values = self.layout.values(obs)
        self.moments.update(values)
        if not self.moments.variance.isfinite().all():
            raise ValueError(
                f"an observation holds {values.abs().max():.3g}, which is too large to "
                "standardise: its variance overflows"
            )
        if self.settings.ignore_zeros:
            self.nonzeros += values.count_nonzero(0)
        if self.moments.count == len(obs):
            self.follow()

    def follow(self, fraction: float = 1.0) -> None:
        """Move the standardisation this far toward the running moments."""
        if self.moments is None:
            return
        spread = self.moments.deviation(self.settings.variance_floor)
        if self.settings.ignore_zeros:  # An entry that is mostly 0 has a tiny deviation.
            spread = spread * (self.moments.count / self.nonzeros.clamp(min=1)).sqrt()
        self.centre.lerp_(self.moments.mean, fraction)
        self.spread.lerp_(spread, fraction)
