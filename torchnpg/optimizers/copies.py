"""Copies that keep the record true when a user's code edits a tensor in place."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchnpg.mdp.model import MDP, constant_model
from torchnpg.values.evaluation import Evaluation

Holder = TypeVar("Holder")


class ModelCopy:
    """A user's model as it was at one moment. It shares only the transitions with the original.

    Attributes:
        mdp: the copy, with no autograd history.
    """

    def __init__(self, original: MDP, earlier: "ModelCopy | None") -> None:
        self.mdp = _with_own_tensors(constant_model(original))
        self.original = original
        self.seen = self.mdp.r, self.mdp.rho, self.mdp.gamma
        if earlier and earlier.original is original:  # It was edited, so nothing has checked it.
            r, rho, gamma = self.seen
            self.mdp = self.mdp.replace(gamma=gamma, rho=rho).with_rewards(r)
        vars(self.mdp).pop("masked_r", None)

    def is_of(self, mdp: MDP) -> bool:
        """Return whether this is still a copy of `mdp`, whose r, ρ or γ may have been edited."""
        r, rho, gamma = self.seen
        if not (isinstance(mdp.r, Tensor) and isinstance(mdp.rho, Tensor)):
            raise ValueError("mdp.r and mdp.rho must stay tensors. Use with_rewards or replace")
        return mdp is self.original and mdp.gamma == gamma and r.equal(mdp.r) and rho.equal(mdp.rho)


class Seal:
    """The sums of an evaluation's tensors, which show whether one has been changed in place."""

    def __init__(self, evaluation: Evaluation | None) -> None:
        attributes = vars(evaluation) if evaluation else {}
        self._tensors = {name: x for name, x in attributes.items() if isinstance(x, Tensor)}
        self._sums = self._summed()

    def require_intact(self) -> None:
        for name, before, now in zip(self._tensors, self._sums, self._summed(), strict=True):
            if before != now:
                raise ValueError(
                    f"the {name} of optimizer.evaluate() was changed in place. The next step and "
                    "the logs use that same tensor, so change a clone of it"
                )

    def _summed(self) -> list[float]:
        return [x.detach().nan_to_num(0.0, 0.0, 0.0).sum().item() for x in self._tensors.values()]


def for_a_user(evaluation: Evaluation) -> Evaluation:
    """Return an evaluation whose tensors, and those of its model, may be changed freely."""
    copied = _with_own_tensors(evaluation)
    copied.mdp = _with_own_tensors(evaluation.mdp)
    if evaluation.shaped is not evaluation:
        vars(copied)["_shaped"] = for_a_user(evaluation.shaped)
    return copied


def _with_own_tensors(holder: Holder) -> Holder:
    copied = copy.copy(holder)
    tensors: dict[str, Any] = {k: x for k, x in vars(holder).items() if isinstance(x, Tensor)}
    tensors.pop("features", None)  # They can be large, and no metric reads them.
    with torch.inference_mode(False):
        vars(copied).update({name: x.detach().clone() for name, x in tensors.items()})
    return copied
