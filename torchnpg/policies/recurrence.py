"""Refusing a recurrent network, whose policy depends on more than the present observation."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from torchnpg._runtime.random import all_seeded, seeded
from torchnpg.policies.outputs import (
    FAILURES,
    NoPolicy,
    are_equal,
    has_value_shape,
    is_softmax_of,
    policy_entry,
    policy_in,
    tensors_in,
)

_SEED = 918_273_645  # It is unlikely to be the user's, whose draws a random net would repeat.
_STATE_KEYWORDS = ("state", "hidden", "hidden_state", "h", "hx", "rnn_state", "memory")


def require_memoryless(net: nn.Module, call: Callable[..., Any]) -> Any:
    """Refuse a recurrent net, and return `call()`, which runs it on a probe.

    `call(**more)` passes the net further arguments.
    """
    try:
        result = _require_no_kept_state(net, call)
    except TypeError as error:
        has_rnn = any(isinstance(x, nn.RNNBase | nn.RNNCellBase) for x in net.modules())
        if has_rnn and _needs_more_arguments(net):
            raise _refusal("it needs a hidden state") from error
        raise
    _require_no_state_argument(net, call, result)
    return result


def require_repeatable(call: Callable[[], Tensor]) -> None:
    """Refuse a net whose output changes between two calls that draw the same random numbers.

    This finds a state wherever the net keeps it, such as in a dict or a queue.
    """
    outputs = []
    for _ in range(2):
        with all_seeded([_SEED]):
            outputs.append(call())
    if not are_equal(*outputs):
        raise _refusal("it keeps a state between calls, or draws from a generator of its own")


def _refusal(cause: str) -> NoPolicy:
    return NoPolicy(
        f"net is recurrent: {cause}. The Fisher matrix here is of a policy that depends on the "
        "present observation alone. Give it a history by frame stacking, with "
        "gymnasium.wrappers.FrameStackObservation, and keep no state between calls"
    )


def _require_no_state_argument(net: nn.Module, call: Callable[..., Any], result: Any) -> None:
    """Refuse a net that takes back a hidden state which it returns in `result`."""
    states = _possible_states(result)
    if not states:
        return
    for arguments in _ways_to_pass(list(states.values()), _optional_arguments(net)):
        try:
            again = _entries(call(**arguments))
        except FAILURES:
            continue
        if any(key in again and not are_equal(state, again[key]) for key, state in states.items()):
            raise _refusal(f"it takes a hidden state, {' and '.join(arguments)}")


def _entries(result: Any) -> dict[Any, Any]:
    """Return what a tuple, a dict or an object with `.logits` holds, by position or by name."""
    if isinstance(result, tuple | list):
        return dict(enumerate(result))
    if isinstance(result, Mapping):
        return dict(result)
    attributes = getattr(result, "__dict__", {})
    return attributes if "logits" in attributes and not hasattr(result, "log_prob") else {}


def _possible_states(result: Any) -> dict[Any, Any]:
    """Return the entries of a result that hold tensors, and are neither the policy nor a value."""
    entries = _entries(result)
    if not entries:
        return {}
    policy = policy_entry(result) if isinstance(result, tuple | list) else entries.get("logits")

    def is_possible(entry: Any) -> bool:
        if entry is policy or (has_value_shape(entry) and entry.ndim < 3):
            return False
        return bool(tensors_in(entry)) and not is_softmax_of(entry, policy)

    return {key: entry for key, entry in entries.items() if is_possible(entry)}


def _ways_to_pass(states: list[Any], names: list[str]) -> Iterator[dict[str, Any]]:
    """Yield keyword arguments with one state each, and then with all of them in their order."""
    nested = [x for state in states if isinstance(state, Mapping) for x in state.values()]
    for name, state in itertools.product(names, [*states, *nested]):
        yield {name: state}
    together = states if len(states) > 1 else tensors_in(states)  # such as an LSTM's h and c
    if len(together) > 1:
        for first in range(len(names) - len(together) + 1):
            yield dict(zip(names[first:], together, strict=False))


def _needs_more_arguments(net: nn.Module) -> bool:
    """Return whether `forward` cannot be called with the observations alone."""
    try:
        inspect.signature(net.forward).bind(None)
    except TypeError:
        return True
    return False


def _optional_arguments(net: nn.Module) -> list[str]:
    """Return the keywords of `forward` that could take a hidden state."""
    names: list[str] = []
    for parameter in list(inspect.signature(net.forward).parameters.values())[1:]:
        if parameter.kind is parameter.VAR_KEYWORD:
            names += _STATE_KEYWORDS
        elif isinstance(parameter.default, tuple | list | dict | Tensor | None):
            names.append(parameter.name)
    return names


def _require_no_kept_state(net: nn.Module, call: Callable[[], Any]) -> Any:
    """Return `call()`, unless the net's output changes through an attribute or a buffer."""
    attributes = [(module, dict(vars(module))) for module in net.modules()]
    try:
        before = _held_tensors(net)
        with seeded(_SEED):
            result = call()
        after = _held_tensors(net)
        changed = [name for name in after if not are_equal(after[name], before.get(name))]
        if changed:
            first = tensors_in(policy_in(result))
            with seeded(_SEED):
                result = call()
            if not are_equal(first, policy_in(result)):
                raise _refusal(f"it keeps a state between calls, in {changed[0]}")
    finally:
        for module, values in attributes:
            vars(module).clear()
            vars(module).update(values)
    return result


def _held_tensors(net: nn.Module) -> dict[str, list[Tensor]]:
    """Return a copy of each buffer, and of each attribute that holds tensors."""
    held = {name: [buffer] for name, buffer in net.named_buffers()}
    for prefix, module in net.named_modules():
        for name, value in vars(module).items():
            if isinstance(value, Tensor | tuple | list) and "_flat_weights" not in name:
                entries = value if isinstance(value, tuple | list) else [value]
                held[f"{prefix}.{name}".lstrip(".")] = [x for x in entries if _is_data(x)]
    return {name: [x.detach().clone() for x in tensors] for name, tensors in held.items()}


def _is_data(value: Any) -> bool:
    return isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
