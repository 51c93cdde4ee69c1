"""A Gymnasium space in plain values, as a checkpoint holds it, and back."""

from typing import Any

import numpy as np


def described(space: Any) -> dict[str, Any]:
    from gymnasium import spaces

    if isinstance(space, spaces.Dict):
        return {"Dict": [[key, described(fields)] for key, fields in space.spaces.items()]}
    if isinstance(space, spaces.Tuple):
        return {"Tuple": [described(fields) for fields in space.spaces]}
    if isinstance(space, spaces.Discrete):
        return {"Discrete": {"n": int(space.n), "start": int(space.start)}}
    if isinstance(space, spaces.MultiDiscrete):
        return {"MultiDiscrete": {"nvec": space.nvec.tolist(), "start": space.start.tolist()}}
    if isinstance(space, spaces.MultiBinary):
        return {"MultiBinary": {"n": list(space.shape)}}
    low, high = (
        (x.flat[0] if (x == x.flat[0]).all() else x).tolist() for x in (space.low, space.high)
    )
    return {
        "Box": {"low": low, "high": high, "shape": list(space.shape), "dtype": str(space.dtype)}
    }


def rebuilt(description: dict[str, Any]) -> Any:
    from gymnasium import spaces

    ((kind, fields),) = description.items()
    if kind == "Dict":
        return spaces.Dict([(key, rebuilt(part)) for key, part in fields])
    if kind == "Tuple":
        return spaces.Tuple([rebuilt(part) for part in fields])
    if kind == "Box":
        low, high = (
            np.full(fields["shape"], fields[key], fields["dtype"]) for key in ("low", "high")
        )
        return spaces.Box(low, high, dtype=fields["dtype"])
    kinds = spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary
    return next(x for x in kinds if x.__name__ == kind)(**fields)
