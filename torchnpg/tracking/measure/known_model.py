"""What any run on a known model stores and shows of its policy."""

import hashlib
from dataclasses import astuple
from typing import Any

from torch import Tensor

from torchnpg.mdp.model import MDP
from torchnpg.tracking.trainee import Snapshot, Summary
from torchnpg.values.evaluation import Evaluation


def with_tables(at: Evaluation, **state: Any) -> Snapshot:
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
    """Of the model, and of those other inputs that are tensors. Stored runs hold it."""
    P = (mdp.P.crow_indices(), mdp.P.col_indices(), mdp.P.values()) if mdp.is_sparse else (mdp.P,)
    found = hashlib.sha256(
        repr((mdp.gamma, mdp.given_state_names, mdp.given_action_names)).encode()
    )
    for tensor in (*P, mdp.r, mdp.rho, mdp.mask, *inputs):
        if isinstance(tensor, Tensor):
            found.update(tensor.detach().cpu().contiguous().numpy().data)
    return found.hexdigest()


def problem(mdp: MDP) -> Summary:
    return {
        "states": mdp.n_states,
        "actions": mdp.n_actions,
        "unreachable_states": int((~mdp.reachable).sum()),
    }
