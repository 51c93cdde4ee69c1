"""Values that JSON or a safe checkpoint cannot hold as they are, written so that they come back."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

_MARK = "__torchnpg__"
_SAFE = (
    type(None),
    bool,
    int,
    float,
    complex,
    str,
    bytes,
    Tensor,
    nn.Parameter,
    torch.dtype,
    torch.Size,
    torch.device,
)


def to_json(value: Any) -> Any:
    """Return a value in a form that JSON can hold.

    JSON has only strings for keys, and no inf or NaN.
    """
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, dict):
        if all(isinstance(key, str) and key != _MARK for key in value):
            return {key: to_json(item) for key, item in value.items()}
        return {_MARK: "dict", "items": [to_json(item) for item in value.items()]}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_MARK: "float", "text": repr(value)}
    if isinstance(value, bytes):
        return {_MARK: "bytes", "text": value.hex()}
    return value if isinstance(value, int | float | str | None) else str(value)


def without_infinities(value: Any) -> Any:
    """Return a value with None in the place of inf and NaN, for files that other programs read."""
    if isinstance(value, np.generic | np.ndarray | Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [without_infinities(item) for item in value]
    if isinstance(value, dict):
        return {key: without_infinities(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_checkpoint(value: Any, where: str) -> Any:
    """Return a value in a form that `torch.load(weights_only=True)` reads.

    A value that has no such form is refused, and the error names its place.
    """
    if type(value) in _SAFE:
        return value
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufcU":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        contents = {"dtype": value.dtype.str, "shape": value.shape, "text": value.tobytes().hex()}
        return {_MARK: kind, **contents}
    if isinstance(value, dict):
        for key in value:
            if to_checkpoint(key, f"a key of {where}") != key:
                raise ValueError(f"a checkpoint cannot hold the key {key!r} of {where}")
        return _mapped(value, lambda key, item: to_checkpoint(item, f"{where}[{key!r}]"))
    if type(value) in (list, tuple):
        return type(value)(to_checkpoint(item, f"{where}[{i}]") for i, item in enumerate(value))
    if type(value) is set:
        return {_MARK: "set", "items": to_checkpoint(list(value), where)}
    raise ValueError(
        f"a checkpoint cannot hold {where}, which is a {type(value).__name__}: loading it would "
        "run stored code. Use tensors, NumPy arrays, numbers, strings, lists and dicts"
    )


def restored(value: Any) -> Any:
    """Undo `to_json` and `to_checkpoint`."""
    if type(value) in (list, tuple):
        return type(value)(map(restored, value))
    if not isinstance(value, dict):
        return value
    match value.get(_MARK):
        case "dict":
            return dict(restored(value["items"]))
        case "set":
            return set(restored(value["items"]))
        case "float":
            return float(value["text"])
        case "bytes":
            return bytes.fromhex(value["text"])
        case "array" | "scalar" as kind:
            array = np.frombuffer(bytearray.fromhex(value["text"]), value["dtype"]).reshape(
                value["shape"]
            )
            return array if kind == "array" else array[()]
    return _mapped(value, lambda _, item: restored(item))


def _mapped(table: dict[Any, Any], function: Callable[[Any, Any], Any]) -> dict[Any, Any]:
    """Return a dict with `function(key, value)` for each value. An `OrderedDict` stays one."""
    result = {key: function(key, item) for key, item in table.items()}
    if isinstance(table, OrderedDict):
        result = OrderedDict(result)
        if hasattr(table, "_metadata"):  # where a `state_dict` keeps its layers' versions
            vars(result).update(vars(table))
    return result


def not_finite(value: Any, where: str, allow_minus_inf: bool = False) -> set[str]:
    """Return the places, within nested dicts and lists, of the tensors that are not finite."""
    if isinstance(value, Tensor):
        if not value.is_floating_point() or value.layout != torch.strided:
            return set()
        is_fine = (value < math.inf) if allow_minus_inf else value.isfinite()
        return set() if is_fine.all() else {where}
    items: Any = enumerate(value) if isinstance(value, list | tuple) else ()
    if isinstance(value, dict):
        items = value.items()
    return {
        x for key, item in items for x in not_finite(item, f"{where}[{key!r}]", allow_minus_inf)
    }
