"""Keeping a forward pass in one dtype, whatever its own code asks for.

A network may cast to float32 inside, as RMSNorm does, or turn autocast on. F would then have that
coarser rounding, which no solver or check here allows for.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_CASTS = {torch.float16: Tensor.half, torch.bfloat16: Tensor.bfloat16, torch.float32: Tensor.float}
_IN_PLACE = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__", "__idiv__")
_GROUPED_PRODUCTS = ("grouped_mm", "_grouped_mm", "grouped_mm_fallback")
_IN_FORCE: ContextVar[torch.dtype | None] = ContextVar("dtype", default=None)


@contextmanager
def in_one_dtype(real: torch.dtype) -> Iterator[None]:
    """Turn autocast off, and each narrower float and each cast to one into `real`."""
    with nullcontext() if _IN_FORCE.get() == real else _Widening(real):
        outer = _IN_FORCE.set(real)
        try:
            yield
        finally:
            _IN_FORCE.reset(outer)


class _Widening(TorchFunctionMode):
    def __init__(self, real: torch.dtype) -> None:
        super().__init__()
        self._real = real
        self._narrower = _CASTS.keys() - {real}
        self._casts = {_CASTS[dtype] for dtype in self._narrower}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("__get__", "view"):  # `x.dtype` and `x.view(dtype)` must see x itself.
            return func(*args, **(kwargs or {}))
        if func in self._casts:
            return args[0].to(self._real)
        if name in _GROUPED_PRODUCTS and args[0].ndim == 2:
            func = partial(_grouped_product, func)
        is_in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        written = args[:1] if is_in_place else ()  # A write must reach the tensor, and not a copy.
        args = (*written, *map(self._widened, args[len(written) :]))
        kwargs = {key: self._widened(x) for key, x in kwargs.items()} if kwargs else {}
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return self.__torch_function__(func, types, args, kwargs)
        result = func(*args, **kwargs)
        return result if is_in_place else self._widened(result)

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
