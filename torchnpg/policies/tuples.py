"""Refusing a tuple of tensors that may be something other than logits beside a value."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnpg.policies.outputs import NoPolicy, are_equal, is_softmax_of, policy_in, tensors_in

# run(rows, seed) returns the net's result on these rows of the observations. Its parameters are
# random ones that depend on the seed.
Run = Callable[[list[int], int], Any]

_TRIALS = 8


def require_no_drawn_action(result: Any) -> None:
    """Refuse a tuple in which the policy's place is taken by whole numbers."""
    if _is_tuple_of_tensors(result) and not policy_in(result).is_floating_point():
        raise NoPolicy(
            "net returns an action that it has drawn, as CleanRL's get_action_and_value does. "
            "Make forward return the logits, or Categorical(logits=...)"
        )


def require_no_scale(result: Any, run: Run) -> None:
    """Refuse a tuple that may be the mean and the scale of a Gaussian.

    It is for callers that do not know that the actions are discrete.
    """
    if not _is_tuple_of_tensors(result):
        return
    logits = policy_in(result)
    others = _beside_policy(result)
    if any(_may_be_scale(other, place, logits, run) for place, other in enumerate(others)):
        shapes = ", ".join(str(list(x.shape)) for x in [logits, *others])
        raise NoPolicy(
            f"net returns a tuple of tensors, of shapes {shapes}, which may be a mean and a scale "
            "or logits and values. If they are a Gaussian's, return "
            "torch.distributions.Normal(mean, std). If the first is logits, return it alone, or "
            "as Categorical(logits=...)"
        )


def _is_tuple_of_tensors(result: Any) -> bool:
    return isinstance(result, tuple | list) and isinstance(policy_in(result), Tensor)


def _beside_policy(result: Any) -> list[Tensor]:
    """Return the real numbers in a result, other than its policy, as tensors."""
    policy = policy_in(result)
    numbers = [torch.tensor(x) for x in result if isinstance(x, float)]
    return [x for x in tensors_in(result) + numbers if x is not policy and x.is_floating_point()]


def _may_be_scale(other: Tensor, place: int, logits: Tensor, run: Run) -> bool:
    """Return whether `other`, which is at this place among `_beside_policy`, may be a scale."""
    count = len(logits)
    actions = logits.shape[-1]
    if actions == 1:  # A softmax over one action is no policy.
        return True
    if other.shape == logits.shape:
        at_random = run([0, count - 1], 0)  # At a mean of 0, a scale of 1/A would look like π.
        return not is_softmax_of(_beside_policy(at_random)[place], policy_in(at_random))
    if other.shape == (count, actions, actions):
        return True
    is_per_action = other.shape in (logits.shape[1:], (1, actions), (actions, actions))
    if not (is_per_action or other.shape in ((), (1,), (1, 1), (count,), (count, 1))):
        return False
    return _is_shared(place, logits, run) or _is_positive(place, count, run)


def _is_shared(place: int, logits: Tensor, run: Run) -> bool:
    """Return whether an entry ignores the observations, and is more than a placeholder of 0."""
    size = logits.shape[-1] + 1  # Then a scale [A] cannot be taken for a value [N].
    varied = [row * (len(logits) - 1) // (size - 1) for row in range(size)]
    for seed in range(_TRIALS):
        one = run(varied, seed)
        other = run([0] * size, seed)
        entry = _beside_policy(one)[place]
        if not are_equal(entry, _beside_policy(other)[place]):
            return False
    has_rows = entry.ndim > 0 and len(entry) == size
    if has_rows and are_equal(policy_in(one), policy_in(other)):
        return False  # The observations are all alike, so a value would not vary either.
    is_per_action = not has_rows and entry.numel() > 1
    return is_per_action or bool(entry.any())


def _is_positive(place: int, count: int, run: Run) -> bool:
    """Return whether an entry has a row for each observation, and is positive like a scale.

    One that never exceeds 1 is taken for a probability, such as that of winning.
    """
    rows = [0, count // 2, count - 1]
    largest = 0.0
    for seed in range(_TRIALS):
        entry = _beside_policy(run(rows, seed))[place]
        if entry.ndim == 0 or len(entry) != len(rows) or not (entry > 0).all():
            return False
        largest = max(largest, entry.max().item())
    return largest > 1
