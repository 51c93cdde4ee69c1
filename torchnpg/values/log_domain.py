"""Distributions over the last axis, in the log domain. -inf means probability exactly 0."""

import math

import torch
from torch import Tensor

# exp is ten times slower where it underflows, and so are products with subnormal numbers.
_FLOOR = -600.0
_FEW = 1024


def probabilities(log_p: Tensor) -> Tensor:
    """exp(log_p), with anything below e⁻⁶⁰⁰ flushed to 0."""
    return torch.threshold(_exp(log_p), math.exp(_FLOOR), 0.0)


def _exp(x: Tensor) -> Tensor:
    """Right down to the floor, and below it no more than that."""
    return (x if x.numel() <= _FEW else x.clamp(min=_FLOOR - 1)).exp()


def finite(x: Tensor) -> Tensor:
    """x with 0 in the place of -inf, for sums in which those entries have no weight."""
    return x.nan_to_num(nan=math.nan, posinf=math.inf, neginf=0.0)


def centred(x: Tensor) -> Tensor:
    """x minus its largest entry. Done before a division by a small τ, it keeps the digits."""
    return x - x.detach().amax(-1, keepdim=True)


def deviation(x: Tensor, p: Tensor) -> Tensor:
    """x − E_p[x]. The likeliest entry is subtracted first, so that the result has mean 0 to its own
    precision even when x is constant up to rounding, as an advantage is at the optimum."""
    x = x - x.gather(-1, p.argmax(-1, keepdim=True))
    return x.sub_((p * x).sum(-1, keepdim=True))


def log_softmax(logits: Tensor) -> Tensor:
    """torch's own is slow for each short row and wherever exp underflows. One formula serves all
    sizes, so that a row's bits do not depend on the rows beside it."""
    shifted = centred(logits)
    return shifted - _exp(shifted).sum(-1, keepdim=True).log()


def entropy(log_p: Tensor) -> Tensor:
    return -(probabilities(log_p) * finite(log_p)).sum(-1)


def kl(log_p: Tensor, log_q: Tensor) -> Tensor:
    """KL(p ‖ q), clipped at 0 against rounding."""
    p = probabilities(log_p)
    return torch.where(p > 0, p * (log_p - log_q), 0.0).sum(-1).clamp(min=0)
