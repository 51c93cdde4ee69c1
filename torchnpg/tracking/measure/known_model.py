"""What any run on a known model stores and shows of its policy."""

import hashlib
from dataclasses import astuple
from typing import Any

from torch import Tensor

from torchnpg.mdp.model import MDP
from torchnpg.mdp.tokens import TokenMDP
from torchnpg.tracking.learner import Snapshot, Summary
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import Objective

_SHOWN_PROMPTS = 3
_SHOWN_COMPLETIONS = 6


def with_tables(at: Evaluation, **state: Any) -> Snapshot:
    """Return a snapshot of `state`, with the evaluated policy's tables and the model's names."""
    mdp = at.mdp
    return Snapshot(
        log_pi=at.log_pi,
        q=at.q,
        v=at.v,
        reachable=mdp.reachable,
        grid=astuple(mdp.grid) if mdp.grid else None,
        state_names=mdp.given_state_names,
        action_names=mdp.given_action_names,
        **state,
    )


def digest(mdp: MDP, *inputs: Any) -> str:
    """Return a hash of the model, and of those other inputs that are tensors.

    Stored runs hold this hash.
    """
    P = (mdp.P.crow_indices(), mdp.P.col_indices(), mdp.P.values()) if mdp.is_sparse else (mdp.P,)
    # It hashes repr((γ, state names, action names)), one name at a time.
    hashed = hashlib.sha256(f"({mdp.gamma!r}, ".encode())
    names = mdp.whole_state_names()
    for index, name in enumerate(names or ()):
        hashed.update(f"{', ' if index else '['}{name!r}".encode())
    hashed.update(f"{']' if names else None}, {mdp.given_action_names!r})".encode())
    for tensor in (*P, mdp.r, mdp.rho, mdp.mask, *inputs):
        if isinstance(tensor, Tensor):
            hashed.update(tensor.detach().cpu().contiguous().numpy().data)
    return hashed.hexdigest()


def problem(objective: Objective) -> Summary:
    """Describe the model, with hashes by which a comparison tells objectives apart."""
    model = objective.given
    mdp = objective.mdp
    reference = objective.reference
    unreachable = ~mdp.reachable if mdp.discounting.is_discounted else ~mdp.reachable & ~mdp.ended
    return {
        "model": digest(model)[:16],
        "reference": None if reference is None else digest(model, reference)[:16],
        "states": mdp.n_states,
        "actions": mdp.n_actions,
        "unreachable_states": int(unreachable.sum()),
    }


def completions(mdp: TokenMDP, log_pi: Tensor, optimal: Tensor | None) -> list[Summary]:
    """List the likeliest completions of the first prompts, with their probabilities under π*."""
    shown = mdp.prompts[:_SHOWN_PROMPTS]
    return [
        {
            "text": mdp.describe(x.prompt, x.tokens),
            "reward": x.reward,
            "probability": x.probability,
            "optimal": None if optimal is None else mdp.probability(optimal, x.prompt, x.tokens),
        }
        for x in mdp.likeliest(log_pi, _SHOWN_COMPLETIONS // len(shown))
        if x.prompt in shown
    ]
