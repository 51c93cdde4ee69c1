"""Drawing a known model's transitions, for many sub-environments at once."""

import math
import warnings

import numpy as np

from torchnpg._horizon import Horizon
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import csr_to_scipy

_NEGLIGIBLE = 1e-3
_UNDISCOUNTED_LIMIT = 10_000


class Simulator:
    """A model's tables in NumPy. The reward of a step is the expected one, r(s, a).

    Attributes:
        terminal: [S], True where nothing more can be earned: the state absorbs and pays 0. At γ < 1
            it must also allow just one action, since a choice would still earn entropy.
    """

    def __init__(self, mdp: MDP) -> None:
        kernel = csr_to_scipy(mdp.transitions.to_csr())
        self.mask = mdp.mask.cpu().numpy()
        self.r = mdp.r.cpu().numpy()
        self._mdp = mdp
        self._warned = False
        self._rows = kernel.indptr
        self._targets = kernel.indices.astype(np.int64)
        self._mass = np.concatenate([[0.0], kernel.data.cumsum()])
        self._start = mdp.rho.cpu().numpy().cumsum()
        self._first_allowed = self.mask.argmax(1)

        states = np.arange(mdp.n_states)
        pair = states * mdp.n_actions + self._first_allowed
        stays = (np.diff(self._rows)[pair] == 1) & (self._targets[self._rows[pair]] == states)
        self.terminal = stays & (self.mask.sum(1) == 1) & (self.r.ravel()[pair] == 0)
        if not mdp.discounting.is_discounted:
            self.terminal = mdp.ended.cpu().numpy()

    def start(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._start.searchsorted(rng.random(count) * self._start[-1], side="right")

    def step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return next states and rewards.

        A masked action acts as the state's first allowed one, so an agent that ignores masks faces
        the same optimal return.
        """
        A = self.mask.shape[1]
        if actions.shape != states.shape or actions.dtype.kind not in "iu":
            raise ValueError(f"expected {len(states)} whole-number actions, got {actions!r}")
        outside = (actions < 0) | (actions >= A)
        if outside.any():
            raise ValueError(f"action {actions[outside][0]} is not between 0 and {A - 1}")
        allowed = self.mask[states, actions]
        if not allowed.all():
            self._warn((states * A + actions)[~allowed & ~self.terminal[states]])
            actions = np.where(allowed, actions, self._first_allowed[states])
        pair = states * A + actions
        first = self._rows[pair]
        end = self._rows[pair + 1]
        drawn = self._mass.searchsorted(self._mass[first] + rng.random(len(pair)), side="right")
        return self._targets[np.minimum(drawn, end) - 1], self.r[states, actions]

    def _warn(self, pairs: np.ndarray) -> None:
        if len(pairs) and not self._warned:
            self._warned = True
            warnings.warn(
                f"{self._mdp.describe_pair(int(pairs[0]))} is masked, so the state's first allowed "
                'action is taken in its place. The mask is in info["action_mask"]',
                stacklevel=4,
            )


def effective_horizon(gamma: float) -> int:
    """Return the default time limit: where γᵗ has fallen to a thousandth, or at γ = 1 10,000."""
    if not Horizon(gamma).is_discounted:
        return _UNDISCOUNTED_LIMIT
    return math.ceil(math.log(_NEGLIGIBLE) / math.log(gamma)) if gamma else 1
