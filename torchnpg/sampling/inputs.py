"""From codes to a network's inputs: scaled, one-hot, and in the structure that it takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchnpg.policies.families import parameters_of
from torchnpg.policies.functional import call_pure
from torchnpg.policies.networks import policy_in
from torchnpg.policies.observations import arrays, each
from torchnpg.sampling.environments.codes import Layout
from torchnpg.sampling.settings import INPUTS

_CLIP = 10.0  # standard deviations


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

    def forward(self, codes: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        if self.layout.parts == self.layout.images:
            return codes.to(dtype, copy=True).div_(255)
        x = self.layout.values(codes)
        if self.moments is not None and self.moments.count:
            standard = (x - self.centre).div_(self.spread).clamp_(-_CLIP, _CLIP)
            x = torch.where(self.scaled, standard, x)
        x = x / self.divisor if self.layout.images else x
        return (self.layout.one_hot(x) if self.one_hot else x).to(dtype)

    def observe(self, codes: Tensor) -> None:
        """Add to the running moments. The first codes also set the standardisation."""
        if self.moments is not None:
            self.moments.update(self.layout.values(codes))
            if self.moments.count == len(codes):
                self.follow()

    def follow(self, fraction: float = 1.0) -> None:
        """Move the standardisation this far toward the running moments."""
        if self.moments is not None:
            self.centre.lerp_(self.moments.mean, fraction)
            self.spread.lerp_(self.moments.deviation, fraction)


class Fed(nn.Module):
    """`net` on a matrix of features, which it is given in the form that `inputs` names."""

    def __init__(self, net: nn.Module, layout: Layout, inputs: str) -> None:
        super().__init__()
        self.net, self.layout, self.one_hot = net, layout, inputs == "structured"

    @classmethod
    def of(cls, net: nn.Module, layout: Layout, inputs: str) -> nn.Module:
        """The bare net, where it takes the matrix as it is."""
        is_matrix = inputs == "flat" or (inputs == "structured" and layout.is_vector)
        return net if is_matrix else cls(net, layout, inputs)

    def forward(self, features: Tensor) -> Any:
        return self.net(self.layout.nested(features, self.one_hot))


def candidates(net: nn.Module, layout: Layout, inputs: str) -> list[str]:
    """The forms to try, in order."""
    if inputs != "auto":
        return [inputs]
    return ["indices", *INPUTS[:2]] if _looks_up(net, layout) else list(INPUTS)


def first_accepted(forms: list[str], attempt: Callable[[str], None], refusal: str) -> str:
    failures = []
    for form in forms:
        try:
            attempt(form)
            return form
        except Exception as error:  # whatever the user's forward raises on the wrong inputs
            failures.append(f"With {form} inputs: {error}")
    raise ValueError("\n".join([refusal, *failures]))


def _looks_up(net: nn.Module, layout: Layout) -> bool:
    """Whether the net takes one-hot vectors, but only to read their entries as indices, as an
    `Embedding` does after `x.long()`. Its output then has no derivative in them."""
    if not any(part.counts for part in layout.parts):
        return False
    features = Features(layout, False).to(device_of(net))
    given = layout.nested(features(layout.example(5).to(device_of(net))), True)
    given = each(lambda x: x.clone().requires_grad_(), given)
    leaves = [x for x, part in zip(arrays(given), layout.parts, strict=True) if part.counts]

    def output() -> Tensor:
        found = policy_in(net(given))
        return found if isinstance(found, Tensor) else parameters_of(found)[1]

    try:
        with torch.enable_grad(), torch.random.fork_rng(devices=[]):
            total = call_pure(net, output).sum() + torch.zeros((), requires_grad=True)  # if frozen
            slopes = torch.autograd.grad(total, leaves, allow_unused=True)
    except Exception:  # it does not take them at all
        return False
    return any(slope is None for slope in slopes)


def device_of(net: nn.Module) -> torch.device:
    return next(iter([*net.parameters(), *net.buffers(), torch.empty(0)])).device
