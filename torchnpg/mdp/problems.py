"""Built-in problems. The random ones depend on their `seed` alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

import torchnpg._inputs.checks as check
from torchnpg.mdp.gym import MOVES
from torchnpg.mdp.model import MDP, Grid
from torchnpg.mdp.tokens import Completion, TokenMDP, tokens
from torchnpg.mdp.validation import require_size

__all__ = [
    "Completion",
    "TokenMDP",
    "bandit",
    "chain",
    "forest",
    "gambler",
    "garnet",
    "gridworld",
    "linear",
    "random_tokens",
    "sutton_barto",
    "tokens",
    "two_state",
]


def bandit(rewards: Sequence[float] = (1.0, 0.9, 0.1), gamma: float = 0.0) -> MDP:
    """Return a problem with one state (Section 2.3). The default arms are those of Figure 1."""
    r = check.as_tensor(rewards, "rewards")
    if r.ndim != 1 or len(r) == 0:
        raise ValueError(f"rewards must list one number for each arm, got {rewards!r}")
    return MDP(np.ones((1, len(r), 1)), r[None], gamma)


def garnet(
    n_states: int = 20,
    n_actions: int = 4,
    branching: int = 3,
    gamma: float = 0.9,
    seed: int = 0,
    sparse: bool = True,
) -> MDP:
    """Return a random MDP in which each pair has `branching` successors and a reward in [0, 1]."""
    S = check.integer(n_states, "n_states")
    A = check.integer(n_actions, "n_actions")
    branching = check.integer(branching, "branching")
    if branching > S:
        raise ValueError(f"branching must be at most n_states = {S}, got {branching}")
    require_size(S, A, S * A * (branching if sparse else S))
    rng = np.random.default_rng(check.integer(seed, "seed", 0))
    successors = _distinct(rng, S * A, branching, S)
    P = _kernel(successors, rng.dirichlet(np.ones(branching), S * A), S)
    return MDP(P if sparse else P.toarray().reshape(S, A, S), rng.random((S, A)), gamma)


def gridworld(
    rows: int = 8,
    cols: int | None = None,
    slip: float = 0.2,
    reward_fraction: float | None = None,
    gamma: float = 0.95,
    seed: int = 0,
) -> MDP:
    """Return a walled grid, square by default, where a move slips sideways with probability `slip`.

    Each step spent in a reward cell pays 1. That is the bottom right cell, or a random
    `reward_fraction` of the cells.
    """
    rows = check.integer(rows, "rows")
    cols = rows if cols is None else check.integer(cols, "cols")
    slip = check.fraction(slip, "slip")
    S = rows * cols
    require_size(S, 4, 12 * S)
    aimed = _grid_moves(rows, cols)
    successors = np.stack([aimed, np.roll(aimed, 1, axis=1), np.roll(aimed, -1, axis=1)], axis=2)
    r = np.zeros(S)
    if reward_fraction is None:
        r[-1] = 1
    else:
        count = max(1, round(S * check.fraction(reward_fraction, "reward_fraction")))
        r[np.random.default_rng(check.integer(seed, "seed", 0)).choice(S, count, replace=False)] = 1
    P = _kernel(successors, [1 - slip, slip / 2, slip / 2], S)
    return MDP(P, r, gamma, action_names=MOVES, grid=Grid(rows, cols, tuple(MOVES.values())))


def sutton_barto(gamma: float = 0.9) -> MDP:
    """Return Sutton and Barto's 5×5 grid: walls cost 1, and two cells teleport for +10 and +5."""
    successors = _grid_moves(5, 5)
    r = -1.0 * (successors == np.arange(25)[:, None])
    successors[1] = 21
    r[1] = 10
    successors[3] = 13
    r[3] = 5
    P = _kernel(successors[..., None], [1.0], 25)
    return MDP(P, r, gamma, action_names=MOVES, grid=Grid(5, 5, tuple(MOVES.values())))


def forest(n_states: int = 3, fire: float = 0.1, gamma: float = 0.9) -> MDP:
    """Return pymdptoolbox's forest management problem: wait for the forest to age, or cut it."""
    S = check.integer(n_states, "n_states", 2)
    fire = check.fraction(fire, "fire")
    require_size(S, 2, 4 * S)
    successors = np.zeros((S, 2, 2), dtype=np.int64)
    successors[:, 0, 0] = np.minimum(np.arange(S) + 1, S - 1)
    r = np.zeros((S, 2))
    r[1:, 1] = 1
    r[-1] = 4, 2
    return MDP(_kernel(successors, [1 - fire, fire], S), r, gamma, action_names=["wait", "cut"])


def two_state(gamma: float = 0.9) -> MDP:
    """Return Kakade's example: staying pays 1 in state 0 and 2 in state 1, and switching pays 0."""
    P = [[[1, 0], [0, 1]], [[0, 1], [1, 0]]]
    return MDP(P, [[1, 0], [2, 0]], gamma, action_names=["stay", "switch"])


def chain(horizon: int = 10, gamma: float | None = None) -> MDP:
    """Return the chain of Agarwal et al., on which plain policy gradient stalls.

    States run from 0, the start, to H + 1. Inside, one action moves forward and three move back.
    The two ends have one action: state 0 moves on, and the last state stays and pays 1. The
    default discount is H/(H + 1).
    """
    H = check.integer(horizon, "horizon")
    require_size(H + 2, 4, 4 * H)
    states = np.arange(H + 2)
    successors = np.clip(states[:, None] + [1, -1, -1, -1], 0, H + 1)
    mask = np.ones((H + 2, 4), dtype=bool)
    mask[[0, -1], 1:] = False
    return MDP(
        _kernel(successors[..., None], [1.0], H + 2),
        states == H + 1,
        H / (H + 1) if gamma is None else gamma,
        rho=states == 0,
        mask=mask,
        action_names=["forward", "back1", "back2", "back3"],
    )


def linear(
    n_states: int = 30, n_actions: int = 4, n_features: int = 6, gamma: float = 0.9, seed: int = 0
) -> MDP:
    """Return a random linear MDP: P(·|s,a) = φ(s,a)ᵀμ and r(s,a) = φ(s,a)ᵀw.

    φ is `mdp.features`.
    """
    S = check.integer(n_states, "n_states")
    A = check.integer(n_actions, "n_actions")
    k = check.integer(n_features, "n_features")
    require_size(S, A, S * A * (S + k))
    rng = np.random.default_rng(check.integer(seed, "seed", 0))
    features = rng.dirichlet(np.full(k, 0.5), (S, A))
    P = features @ rng.dirichlet(np.full(S, 0.5), k)
    return MDP(P, features @ rng.random(k), gamma, features=features)


def gambler(goal: int = 100, heads: float = 0.4, gamma: float = 1.0) -> MDP:
    """Return Sutton and Barto's gambler's problem, in which reaching the goal pays 1.

    The state is the capital, and action a stakes a + 1 on a coin that wins with probability
    `heads`. The start is uniform over the capitals between 0 and the goal.
    """
    goal = check.integer(goal, "goal", 2)
    heads = check.fraction(heads, "heads")
    require_size(goal + 1, goal // 2, goal * goal)
    capital = np.arange(goal + 1)[:, None]
    stake = np.arange(1, goal // 2 + 1)
    is_playing = (capital > 0) & (capital < goal)
    affordable = stake <= np.minimum(capital, goal - capital)
    change = np.where(affordable, stake, 0)
    successors = np.stack([capital + change, capital - change], axis=2)
    return MDP(
        _kernel(successors, [heads, 1 - heads], goal + 1),
        heads * (affordable & (capital + stake == goal)),
        gamma,
        rho=is_playing[:, 0] / (goal - 1),
        mask=np.where(is_playing, affordable, stake == 1),
        action_names=[f"stake {amount}" for amount in stake],
    )


def random_tokens(
    n_tokens: int = 5, length: int = 4, n_prompts: int = 1, eos: int | None = 0, seed: int = 0
) -> TokenMDP:
    """Return a token problem in which each completion has a random reward in [0, 1].

    The tokens are 0, …, n_tokens − 1, and each prompt is one further token.
    """
    n_tokens = check.integer(n_tokens, "n_tokens")
    n_prompts = check.integer(n_prompts, "n_prompts")
    require_size(n_prompts, n_tokens, 0)
    rng = np.random.default_rng(check.integer(seed, "seed", 0))
    prompts = [(n_tokens + i,) for i in range(n_prompts)]
    return tokens(lambda prompt, completion: rng.random(), prompts, n_tokens, length, eos)


def _kernel(
    successors: np.ndarray, probabilities: np.ndarray | Sequence[float], n_states: int
) -> scipy.sparse.csr_array:
    """Return the sparse kernel that leads to successors[..., j] with probabilities[..., j]."""
    values = np.broadcast_to(probabilities, successors.shape).ravel()
    starts = np.arange(0, successors.size + 1, successors.shape[-1])
    shape = (len(starts) - 1, n_states)
    return scipy.sparse.csr_array((values, successors.ravel(), starts), shape=shape)


def _grid_moves(rows: int, cols: int) -> np.ndarray:
    """Return the cell [S, 4] that each move leads to. A move into a wall stays put."""
    row, col = np.divmod(np.arange(rows * cols)[:, None], cols)
    down, right = np.array(list(MOVES.values())).T
    return np.clip(row + down, 0, rows - 1) * cols + np.clip(col + right, 0, cols - 1)


def _distinct(rng: np.random.Generator, count: int, size: int, population: int) -> np.ndarray:
    """Draw `count` uniform subsets of range(population), each of `size` members."""
    if size**2 > 4 * population:
        return np.stack([rng.choice(population, size, replace=False) for _ in range(count)])
    chosen = np.empty((size, count), dtype=np.int64)
    for j, top in enumerate(range(population - size, population)):  # Floyd's algorithm
        draw = rng.integers(top + 1, size=count)
        chosen[j] = np.where((chosen[:j] == draw).any(0), top, draw)
    return chosen.T
