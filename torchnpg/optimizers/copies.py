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
        return mdp is self.original and mdp.gamma == gamma and r.equal(mdp.r) and rho.equal(mdp.rho)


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
