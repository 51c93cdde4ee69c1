"""Distributions over the last axis, held as logarithms. -inf means a probability of exactly 0."""

import math

import torch
from torch import Tensor

# exp is ten times slower where it underflows, and so are products with subnormal numbers.
_FLOOR = -600.0
_FEW = 1024  # A tensor of up to this many entries is not worth clamping first.


def log_softmax(logits: Tensor) -> Tensor:
    """Return log π for π ∝ exp(logits), eq. (7).

    Torch's own is slow for short rows and wherever exp underflows. One formula serves all sizes
    here, so that a row's bits do not depend on the rows beside it.
    """
    shifted = minus_max(logits)
    return shifted - _exp(shifted).sum(-1, keepdim=True).log()


def probabilities(log_p: Tensor) -> Tensor:
    """Return exp(log_p), with anything below e⁻⁶⁰⁰ set to 0."""
    return torch.threshold(_exp(log_p), math.exp(_FLOOR), 0.0)


def entropy(log_p: Tensor) -> Tensor:
    """Return −Σ p log p over the last axis."""
    return -(probabilities(log_p) * neginf_to_zero(log_p)).sum(-1)


def kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    """Return KL(p ‖ q) over the last axis, clipped at 0 against rounding."""
    p = probabilities(log_p)
    return (p * torch.where(p > 0, log_p - log_q, 0.0)).sum(-1).clamp(min=0)


def neginf_to_zero(x: Tensor) -> Tensor:
    """Return x with 0 in the place of -inf, for sums in which those entries have no weight."""
    return x.nan_to_num(nan=math.nan, posinf=math.inf, neginf=0.0)


def minus_max(x: Tensor) -> Tensor:
    """Subtract each row's largest entry, which keeps the digits in a division by a small τ."""
    return x - x.detach().amax(-1, keepdim=True)


def minus_mean(x: Tensor, p: Tensor, axis: int = -1) -> Tensor:
    """Return x − E_p[x] along an axis.

    The likeliest entry is subtracted first. The result then has mean 0 to its own precision even
    when x is constant up to rounding, as an advantage is at the optimum.
    """
    likeliest = p.max(axis, keepdim=True).indices
    if x.shape != p.shape:
        x, likeliest = torch.broadcast_tensors(x, likeliest)
        likeliest = likeliest.narrow(axis, 0, 1)
    x = x - x.gather(axis, likeliest)
    return x - (p * x).sum(axis, keepdim=True)


def _exp(x: Tensor) -> Tensor:
    """Return exp(x). A large tensor is first clamped just below `_FLOOR`, for speed."""
    return x.exp() if x.numel() <= _FEW else x.clamp(min=_FLOOR - 1).exp_()
