"""Keeping a forward pass in one dtype, whatever its own code asks for.

A network may cast to float32 inside, as RMSNorm does, or turn autocast on. F would then have that
coarser rounding, which no solver or check here allows for.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CASTS = {torch.float16: Tensor.half, torch.bfloat16: Tensor.bfloat16, torch.float32: Tensor.float}
_GROUPED_PRODUCTS = ("grouped_mm", "_grouped_mm", "grouped_mm_fallback")


class InOneDtype(TorchFunctionMode):
    """A mode with no autocast, which turns each narrower float and each cast to one into `real`."""

    def __init__(self, real: torch.dtype) -> None:
        super().__init__()
        self._real = real
        self._narrower = _CASTS.keys() - {real}
        self._casts = {_CASTS[dtype] for dtype in self._narrower}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in self._casts:
            return args[0].to(self._real)
        if getattr(func, "__name__", "") in _GROUPED_PRODUCTS and args[0].ndim == 2:
            func = partial(_grouped_product, func)
        args = tuple(map(self._widened, args))
        kwargs = {name: self._widened(x) for name, x in kwargs.items()} if kwargs else {}
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return self.__torch_function__(func, types, args, kwargs)
        return self._widened(func(*args, **kwargs))

    def _widened(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(self._real) if value.dtype in self._narrower else value
        return self._real if type(value) is torch.dtype and value in self._narrower else value


def _grouped_product(original: Any, rows: Tensor, matrices: Tensor, **options: Any) -> Tensor:
    """Multiply each group of rows by its expert's matrix. Torch's own kernel has no float64."""
    if matrices.ndim != 3 or options.get("offs") is None or options.get("bias") is not None:
        return original(rows, matrices, **options)
    groups = pairwise([0, *options["offs"].tolist()])
    products = torch.cat(
        [rows[a:b] @ matrix for (a, b), matrix in zip(groups, matrices, strict=True)]
    )
    return torch.nn.functional.pad(products, (0, 0, 0, len(rows) - len(products)))
