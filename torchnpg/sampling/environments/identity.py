"""Whether two environments are the same one, as far as their attributes can tell."""

import dis
import hashlib
import inspect
import random
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from pathlib import PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from torchnpg.mdp.gym import layers_of

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_NOT_THE_TASK = ("self", "env", "render_mode")


def plain(value: Any, depth: int = 3) -> Any:
    """Return a value in a form that can be stored and compared.

    A number, a string or None stays as it is. Other data becomes a short text, and anything else
    becomes `...`.
    """
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Enum | PurePath):
        return str(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest = hashlib.sha256(np.ascontiguousarray(value).tobytes()).hexdigest()[:16]
        return repr(value.tolist()) if value.size <= 8 else f"an array with the digest {digest}"
    if depth and isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        text = repr({str(key): plain(item, depth - 1) for key, item in items})
        return text if len(text) < 80 else f"data with the digest {plain(np.array(text))[-16:]}"
    return ...


def attributes(env: Any) -> dict[str, str]:
    """Return the data that each layer of wrappers holds, as text."""
    return {
        f"{type(layer).__name__}.{key}": repr(values)
        for layer in layers_of(env)
        for key, value in vars(layer).items()
        if not key.startswith(("_ezpickle", "_np_random")) and (values := plain(value)) is not ...
    }


def lost(env: Any, copy: Any) -> str:
    """Return the first setting that the copy does not have, or "".

    Some environments are copied by being made anew, so the state of an episode is not compared.
    """
    original, other = attributes(env), attributes(copy)
    settings = arguments(env).keys() | {key for key, x in other.items() if x != "None"}
    return next(
        (key for key in original if key in settings and original[key] != other.get(key)), ""
    )


def arguments(env: Any) -> dict[str, Any]:
    """Return what an environment was made with.

    That is its wrappers, the arguments in its spec, and the attributes that have the names of its
    constructors' arguments.
    """
    values = {
        f"argument {key}": x
        for key, x in ((env.unwrapped.spec and env.unwrapped.spec.kwargs) or {}).items()
        if key not in _NOT_THE_TASK
    }
    for layer in layers_of(env):
        held = vars(layer)
        for kind in type(layer).__mro__[:-1]:
            with suppress(ValueError, TypeError):
                for name in inspect.signature(kind.__init__).parameters.keys() - _NOT_THE_TASK:  # type: ignore[misc]
                    for key in held.keys() & {name, f"_{name}"}:
                        values[f"{type(layer).__name__}.{key}"] = held[key]
    checkers = ("PassiveEnvChecker", "OrderEnforcing")
    values["layers"] = " around ".join(
        n for x in layers_of(env) if (n := type(x).__name__) not in checkers
    )
    return {key: text for key, value in values.items() if (text := plain(value)) is not ...}


def held_by(function: Any) -> list[Any]:
    """Return the objects that a callable reaches without being given them."""
    if isinstance(function, partial):
        return [*function.args, *function.keywords.values(), *held_by(function.func)]
    if isinstance(function, MethodType):
        return [function.__self__, *getattr(function.__self__, "__dict__", {}).values()]
    if not isinstance(function, FunctionType):
        return []
    held = [*(function.__defaults__ or ())]
    with suppress(ValueError):  # A variable of its closure may have no value yet.
        variables = inspect.getclosurevars(function)
        held += [*variables.nonlocals.values(), *variables.globals.values()]
    return held


def shared_function(copy: Any, original: Any) -> str:
    """Return the name of a function in the copy that still reaches into the original, or ""."""
    theirs = {id(layer) for layer in layers_of(original)}
    for layer in layers_of(original):
        mutable = (dict, list, set, np.ndarray)
        theirs |= {id(value) for value in vars(layer).values() if isinstance(value, mutable)}
    for layer in layers_of(copy):
        for key, value in vars(layer).items():
            if any(id(held) in theirs for held in held_by(value)) or _keeps_state(value):
                return f"{type(layer).__name__}.{key}"
    return ""


def _keeps_state(function: Any) -> bool:
    """Return whether a function assigns to a variable of its closure, which all copies would share.

    Only its bytecode shows that: calling it to find out would change the user's environment.
    """
    if not isinstance(function, FunctionType) or not function.__closure__:
        return False
    return any(x.opname in ("STORE_DEREF", "STORE_SUBSCR") for x in dis.get_instructions(function))


def generators(env: Any) -> list[Any]:
    """Return its random generators other than Gymnasium's own, which `reset(seed=)` sets."""

    def within(holder: Any, depth: int) -> Iterator[Any]:
        for key, value in getattr(holder, "__dict__", {}).items():
            if isinstance(value, _GENERATORS):
                if key != "_np_random" and type(value) is not random.SystemRandom:
                    yield value
            elif depth and key not in ("env", "spec") and not isinstance(value, type | ModuleType):
                yield from within(value, depth - 1)

    return [generator for layer in layers_of(env) for generator in within(layer, 2)]


def state_of(generator: Any) -> str:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    return repr(
        plain(
            generator.getstate() if isinstance(generator, random.Random) else generator.get_state()
        )
    )


def reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
