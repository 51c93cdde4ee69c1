"""What F averages over: the state-action pairs of a policy or of a batch, with their weights.

For a softmax, a pair is a state and an action. The matrix Ψ has a row for each pair, which is its
score ∇_θ log π(a|s). The pair's weight ν is d_ρ^π(s)·π(a|s), or its frequency among samples. Then

    F = Ψᵀ diag(ν) Ψ,  eq. (14),    and    ∇V_τ = Ψᵀ diag(ν) A_τ / (1 − γ),  eq. (90).

Each row is Jᵀc, where J is the network's Jacobian and c = e_a − π. Another action distribution,
such as a Gaussian, has other vectors c, which factor its own Fisher matrix. Their weights within a
state are its `shares`, which for a softmax are π.

The letters in this folder differ from the core's. There are N states, K rows for each state (the
actions of a softmax), and P parameters. A *target* is a table [N, K] in the place of A_τ/(1 − γ).
"""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchnpg.functional.chunks import CHUNK_ENTRIES
from torchnpg.policies.families import Categorical, Factored
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.rare_states import log_visitation

_CHUNK_ENTRIES = CHUNK_ENTRIES
_TINY = torch.finfo(torch.float64).tiny


class Pairs:
    """The pairs that eq. (14) averages over, with their weights ν = weights·shares.

    With `samples=` or `actions=`, the actions are drawn too, and ν = weights·chosen. A step from
    rollouts does not count as `sampled` here: it draws the states, but sums over all their actions.

    Attributes:
        weights: [N], the weight of each state: the visitation d in an MDP, or 1 with `samples=`.
        visited: [N], the states whose weight is positive in exact arithmetic.
        chosen: [N, K], each pair's frequency divided by its state's weight, if actions were drawn.
    """

    chosen: Tensor | None = None

    def __init__(
        self, family: Factored, weights: Tensor, visited: Tensor, chosen: Tensor | None = None
    ) -> None:
        self.family = family
        self.weights = weights
        self.visited = visited
        self.chosen = chosen

    @property
    def sampled(self) -> bool:
        return self.chosen is not None

    @cached_property
    def pi(self) -> Tensor:
        """The family's shares [N, K], which for a softmax are π."""
        return self.family.shares.flatten(1)

    @cached_property
    def log_pi(self) -> Tensor:
        return self.family.log_shares.flatten(1)

    @cached_property
    def allowed(self) -> Tensor:
        return self.log_pi > -math.inf

    @cached_property
    def support(self) -> Tensor:
        """True where ν > 0 in exact arithmetic, even if the computed ν has underflowed."""
        return (self.allowed if self.chosen is None else self.chosen > 0) & self.visited[:, None]

    @cached_property
    def nu(self) -> Tensor:
        return self.weights[:, None] * (self.pi if self.chosen is None else self.chosen)

    @cached_property
    def log_weights(self) -> Tensor:
        return self.weights.log()

    @cached_property
    def log_nu(self) -> Tensor:
        """log ν, in which a weight that has underflowed counts as the least positive float."""
        log_share = self.log_pi if self.chosen is None else self.chosen.log()
        return self.weights.clamp(min=_TINY).mul_(self.visited).log_().unsqueeze(1) + log_share

    @cached_property
    def counted(self) -> Tensor:
        """True for the states [N] that add to F. A state with a single action has a score of 0."""
        return self.support.any(1) & (self.allowed & ~self.family.spare.flatten(1)).any(1)

    @cached_property
    def span(self) -> float:
        """log(largest ν / least ν) over the counted states, which says how saturated π is."""
        logs = self.log_nu[self.support & self.counted[:, None]]
        return (logs.max() - logs.min()).item() if len(logs) else 0.0

    @cached_property
    def chunks(self) -> list[slice]:
        """Ranges of states whose K×K blocks take about a megabyte, and so stay in the cache."""
        N, K = self.pi.shape
        length = max(1, _CHUNK_ENTRIES // K**2)
        return [slice(start, start + length) for start in range(0, N, length)]

    def along(self, change: Tensor) -> Tensor:
        """Return cᵀ·change for each pair, for a change [N, D] of the network's output."""
        return self.family.along(change.reshape_as(self.family.z)).flatten(1)

    def pull(self, u: Tensor) -> Tensor:
        """Return Σ u·c in each state, which maps [N, K] to [N, D]."""
        return self.family.pull(u.reshape_as(self.family.shares)).flatten(1)

    def vectors(self, states: Tensor) -> Tensor:
        """Return the rows c of these states, [n, K, D]. Independent parts are diagonal blocks."""
        blocks = self.family[states].factor().permute(0, 2, 3, 1)
        return torch.diag_embed(blocks, dim1=1, dim2=3).flatten(3).flatten(1, 2)


class PolicyPairs(Pairs):
    """The state-action pairs of a softmax policy in an MDP, with the weights ν = d·π."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation = evaluation
        self.log_pi = evaluation.log_pi
        self.pi = evaluation.pi
        self.weights = evaluation.visitation  # eq. (6)
        self.visited = evaluation.mdp.reachable

    @cached_property
    def family(self) -> Categorical:  # type: ignore[override]
        return Categorical(self.log_pi.unsqueeze(1))

    @cached_property
    def log_weights(self) -> Tensor:
        """log d, accurate even for the states whose d has lost its digits."""
        return log_visitation(self.evaluation)
