"""A model from a list of outcomes, as Gymnasium's tables and CSV files give them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from torchnpg._inputs.checks import as_tensor
from torchnpg.mdp.model import MDP, Grid
from torchnpg.mdp.validation import require_size


@dataclass(frozen=True)
class Outcomes:
    """Parallel arrays with an entry for each (state, action, next state). Entries may repeat."""

    state: np.ndarray
    action: np.ndarray
    next_state: np.ndarray
    probability: np.ndarray
    reward: np.ndarray
    terminated: np.ndarray
    state_names: list[str]
    action_names: list[str]

    def to_mdp(self, gamma: float, rho: Any = None, grid: Grid | None = None) -> MDP:
        """Build a sparse model in which a pair with no outcomes is masked.

        Terminating outcomes lead to one extra last state. It allows a single action, because an
        absorbing state with a choice would earn the entropy τ·log|A| for ever. `rho` need not
        list it, and by default is uniform over the other states.
        """
        names = list(self.state_names)
        A = len(self.action_names)
        require_size(len(names), A, len(self.state))
        rho = np.full(len(names), 1 / len(names)) if rho is None else as_tensor(rho, "rho").numpy()
        pair = self.state * A + self.action
        target = np.where(self.terminated, len(names), self.next_state)
        p = self.probability
        reward = self.reward
        if self.terminated.any():
            end = len(names)
            pair = np.append(pair, end * A)
            target = np.append(target, end)
            p = np.append(p, 1.0)
            reward = np.append(reward, 0.0)
            rho = np.append(rho, 0.0) if rho.shape == (end,) else rho
            names.append(_unused_name("terminal", set(names)))

        S = len(names)
        order = np.lexsort((reward, p, pair * S + target))  # sums then ignore the order of the rows
        pair = pair[order]
        target = target[order]
        p = p[order]
        reward = reward[order]
        total = np.bincount(pair, p, S * A)
        r = np.bincount(pair, p * reward, S * A) / np.where(total > 0, total, 1)
        return MDP(
            scipy.sparse.coo_array((p, (pair, target)), shape=(S * A, S)),
            r.reshape(S, A),
            gamma,
            rho,
            mask=np.bincount(pair, minlength=S * A).reshape(S, A) > 0,
            state_names=names,
            action_names=self.action_names,
            grid=grid,
        )


def _unused_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "*"
    return name
