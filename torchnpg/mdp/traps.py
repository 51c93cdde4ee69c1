"""Traps at γ = 1: the states from which no policy is sure to end the episode."""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from torchnpg.mdp import episodes


def safe_actions(P: csr_array, allowed: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """Return a mask [S, A] of the actions after which some policy reaches `goals` for sure.

    A state with no such action is a trap. An action that may lead into one is not safe, and
    without it more states may become traps.
    """
    n_states, n_actions = allowed.shape
    moves = P.tocoo()
    safe = allowed.flatten()
    while True:
        used = safe[moves.row]
        edges = (moves.row[used] // n_actions, moves.col[used])
        graph = csr_array((moves.data[used], edges), shape=(n_states, n_states))
        is_trap = np.isinf(episodes.steps_to(graph, goals))
        unsafe = moves.row[used & is_trap[moves.col]]
        if len(unsafe) == 0:
            return safe.reshape(allowed.shape)
        safe[unsafe] = False


def ending_in(P: csr_array, states: np.ndarray) -> csr_array:
    """Return the kernel in which these states [S] lead only to themselves."""
    n_actions = P.shape[0] // len(states)
    is_replaced = states.repeat(n_actions)
    pairs = np.flatnonzero(is_replaced)
    loops = csr_array((np.ones(len(pairs)), (pairs, pairs // n_actions)), shape=P.shape)
    return scipy.sparse.diags_array(1.0 * ~is_replaced) @ P + loops
