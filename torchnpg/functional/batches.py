"""Arithmetic over leading batch axes, with settings that are numbers or tensors.

Torch is slow on many short rows, such as the actions of 1,000 small models. `rows_last` lays such a
tensor out so that the rows' index varies fastest in memory, as `channels_last` does for channels.
Shapes and values stay as they are. Torch's operations keep that layout, and so does `matmul`.
"""

from typing import Any

import torch
from torch import Tensor

Setting = float | Tensor  # γ, τ or η: one number, or a tensor [...] over the batch

_MANY_ROWS = 1024
_SHORT_ROW = 12


def per_state(setting: Setting, like: Tensor) -> Any:
    """Return a setting in a form that broadcasts against a tensor [..., S]."""
    return setting.to(like)[..., None] if isinstance(setting, Tensor) else setting


def per_pair(setting: Setting, like: Tensor) -> Any:
    """Return a setting in a form that broadcasts against a tensor [..., S, A]."""
    return setting.to(like)[..., None, None] if isinstance(setting, Tensor) else setting


def one_minus(gamma: Setting) -> Any:
    """Return the paper's 1 − γ, or 1 for the number γ = 1, which `MDP` passes for episodes."""
    return 1.0 if not isinstance(gamma, Tensor) and gamma == 1 else 1 - gamma


def rows_last(x: Tensor) -> Tensor:
    """Return x [..., K], laid out for speed if it has many short rows."""
    if x.shape[-1] > _SHORT_ROW or x.numel() < _MANY_ROWS * x.shape[-1]:
        return x
    return x.movedim(-1, 0).contiguous().movedim(0, -1)


def times(matrix: Tensor, v: Tensor) -> Tensor:
    """Return the products of matrices [..., M, K] with vectors [..., K]."""
    if v.ndim == 1:
        return matrix @ v
    return matmul(v.unsqueeze(-2), matrix.mT).squeeze(-2)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b, in the way that is quickest for the layout of b."""
    if b.ndim < 3 or b.stride(-3) != 1 or b.shape[-3] == 1:
        is_plain = a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0]
        return torch.bmm(a, b) if is_plain else a @ b  # bmm saves the time to broadcast.
    return outer_products(a, b)


def outer_products(a: Tensor, b: Tensor) -> Tensor:
    """Return a @ b as the sum of K outer products, each of which runs over the whole batch."""
    columns = a.unsqueeze(-2).unbind(-1)
    rows = b.unsqueeze(-3).unbind(-2)
    product = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        product.addcmul_(column, row)
    return product
