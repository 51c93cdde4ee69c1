"""Calling a config node's `_target_`, through `hydra.utils.instantiate`."""

import inspect
import pkgutil
from functools import partial
from typing import Any, get_origin

from hydra.errors import InstantiationException
from hydra.utils import instantiate

_SPECIAL = ("_target_", "_args_", "_partial_", "_recursive_", "_convert_")


def construct(node: dict[str, Any], offers: dict[str, Any] | None = None) -> Any:
    """Call a node's `_target_` with the node's keys as its arguments.

    `offers` are further arguments by name, of which the target gets those that it has a parameter
    for. Nested targets get them in the same way. An offer that is a `partial` is computed only if
    some target takes it.
    """
    prepared, taken = _prepared(node, offers or {})
    try:
        deferred = instantiate({"_convert_": "all"} | prepared | {"_partial_": True})
    except InstantiationException as error:
        cause = error.__cause__
        if isinstance(cause, ValueError | OSError):
            raise cause from None
        raise ValueError(" ".join(str(error).splitlines()[:2])) from error
    return deferred(**taken)


def target_of(node: Any) -> Any:
    """Import and return the class or function that a node's `_target_` names."""
    try:
        return pkgutil.resolve_name(node["_target_"])
    except (ImportError, AttributeError, ValueError, KeyError, TypeError) as error:
        raise ValueError(f"cannot import the _target_ of {node}: {error}") from None


def _prepared(node: dict[str, Any], offers: dict[str, Any], later: bool = False) -> tuple[Any, Any]:
    """Return the node as Hydra should see it, and the offers that its target takes.

    With `later`, the target is a `_partial_` that someone else will call. It then takes no offers,
    and may lack arguments.
    """
    function = target_of(node)
    descend = node.get("_recursive_", True)
    prepared = {key: _nested(value, offers) if descend else value for key, value in node.items()}
    prepared["_target_"] = node["_target_"].replace(":", ".")
    try:
        signature = inspect.signature(function)
    except ValueError:  # a builtin
        return prepared, {}
    arguments = {key: x for key, x in prepared.items() if key not in _SPECIAL}
    parameters = signature.parameters
    for key in parameters.keys() & arguments.keys():
        kind = parameters[key].annotation
        if kind is bool and node[key] not in (True, False):
            raise ValueError(f"{key} must be true or false, got {node[key]!r}")
        if get_origin(kind) is list and not isinstance(arguments[key], list | dict):
            prepared[key] = [arguments[key]]
    try:
        bound = signature.bind_partial(*prepared.get("_args_", ()), **arguments).arguments
        wanted = [] if later else [key for key in parameters if key in offers and key not in bound]
        if not later:
            signature.bind(*prepared.get("_args_", ()), **arguments, **dict.fromkeys(wanted))
    except TypeError as error:
        raise ValueError(f"{node['_target_']}: {error}") from None
    return prepared, {
        key: offers[key]() if isinstance(offers[key], partial) else offers[key] for key in wanted
    }


def _nested(value: Any, offers: dict[str, Any]) -> Any:
    """Return an argument of a node as Hydra should see it, with its own targets prepared."""
    if isinstance(value, dict) and "_target_" in value:
        prepared, taken = _prepared(value, offers, later=bool(value.get("_partial_")))
        return prepared | {key: _boxed(offer) for key, offer in taken.items()}
    if isinstance(value, dict):
        return {key: _nested(item, offers) for key, item in value.items()}
    if isinstance(value, list):
        return [_nested(item, offers) for item in value]
    if isinstance(value, str) and "${" in value:  # It must not be interpolated a second time.
        return _boxed(value)
    return value


class _Box:
    """Carries a value past OmegaConf, which would convert a dataclass and interpolate a string."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: Any) -> "_Box":
        return self


def _boxed(value: Any) -> dict[str, Any]:
    return {"_target_": f"{__name__}.unboxed", "box": _Box(value)}


def unboxed(box: _Box) -> Any:
    return box.value
