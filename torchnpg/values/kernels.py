"""The core's `Kernel` for models that are large, sparse or undiscounted."""

from torch import Tensor

from torchnpg.functional.kernel import (
    DenseSolver,
    LinearSolver,
    around_the_mean,
)
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import Transitions
from torchnpg.values.resolvent import IterativeSolver
from torchnpg.values.undiscounted import EpisodeSolver

MOST_DENSE_STATES = 200  # Up to this many states, a dense solve of the S×S system is quickest.


class DiscountedKernel:
    """A discounted model of any size and storage."""

    def __init__(self, transitions: Transitions) -> None:
        self.transitions = transitions

    def expect(self, v: Tensor) -> Tensor:
        return around_the_mean(self.transitions.expect, v)

    def solver(self, pi: Tensor, gamma: float) -> LinearSolver:
        if self.transitions.n_states > MOST_DENSE_STATES:
            return IterativeSolver(self.transitions, pi, gamma)
        return DenseSolver(self.transitions.dense_chain(pi), gamma)


class EpisodicKernel:
    """A model with γ = 1. A state in which the episode has ended has the value 0."""

    def __init__(self, mdp: MDP) -> None:
        self.mdp = mdp

    def expect(self, v: Tensor) -> Tensor:
        return self.mdp.transitions.expect(v.masked_fill(self.mdp.ended, 0.0))

    def solver(self, pi: Tensor, gamma: float) -> LinearSolver:
        return EpisodeSolver(self.mdp, pi)
