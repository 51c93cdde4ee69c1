"""The graph of an episodic model: where episodes end, and where a policy can loop for ever.

A kernel `P` is a SciPy matrix [S·A, S] here, and a `graph` [S, S] has an entry for each move.
"""

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

_SMALL_SET = 64


def absorbing_states(graph: csr_array) -> np.ndarray:
    """Return a mask [S] of the states that lead only to themselves."""
    moves = graph.tocoo()
    leaves = moves.row != moves.col
    return np.bincount(moves.row[leaves], minlength=graph.shape[0]) == 0


def backward_layers(graph: csr_array, ended: np.ndarray) -> list[np.ndarray] | None:
    """Group the states by the most steps that remain, or return None if the graph has a cycle.

    The states of layer k lead only to earlier layers, or to states in which the episode has ended.
    """
    predecessors = graph.T.tocsr()
    unplaced_successors = np.bincount(graph.tocoo().row, minlength=len(ended))
    layers = []
    layer = np.flatnonzero(ended)
    while len(layer):
        sources, counts = np.unique(predecessors[layer].indices, return_counts=True)
        unplaced_successors[sources] -= counts
        layer = sources[(unplaced_successors[sources] == 0) & ~ended[sources]]
        if len(layer):
            layers.append(layer)
    is_acyclic = sum(map(len, layers)) == np.count_nonzero(~ended)
    return layers if is_acyclic else None


def steps_to(graph: csr_array, targets: np.ndarray) -> np.ndarray:
    """Return the fewest steps [S] from each state to one of `targets` [S], or inf."""
    if not targets.any():
        return np.full(len(targets), np.inf)
    backwards = graph.T.tocsr().astype(np.float64)
    return scipy.sparse.csgraph.dijkstra(
        backwards, indices=np.flatnonzero(targets), unweighted=True, min_only=True
    )


def recurrent_states(graph: csr_array) -> np.ndarray:
    """Return a mask [S] of the states that a chain with this graph returns to for ever."""
    graph = graph.copy()
    graph.sum_duplicates()
    _, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    moves = graph.tocoo()
    leaves = component[moves.row] != component[moves.col]
    return ~np.isin(component, component[moves.row[leaves]])


def end_components(P: csr_array, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the maximal sets of states in which a policy can stay for ever by `allowed` actions.

    Returns a mask [S, A] of the actions that stay inside such a set, and a label [S] that the
    states of one set share.
    """
    n_states, n_actions = allowed.shape
    staying = allowed.flatten()
    moves = P.tocoo()
    sources = moves.row // n_actions
    pairs_into = P.T.tocsr()
    while True:
        used = staying[moves.row]
        edges = (sources[used], moves.col[used])
        graph = csr_array((moves.data[used], edges), shape=(n_states, n_states))
        _, component = scipy.sparse.csgraph.connected_components(graph, connection="strong")
        leaving = moves.row[used & (component[sources] != component[moves.col])]
        if len(leaving) == 0:
            return staying.reshape(allowed.shape), component
        while len(leaving):  # a state with no action left rules out the actions that lead to it
            staying[leaving] = False
            states = np.unique(leaving // n_actions)
            emptied = states[~staying.reshape(allowed.shape)[states].any(1)]
            incoming = pairs_into[emptied].indices
            leaving = incoming[staying[incoming]]
            # Along a corridor, each round of the components would take off just one small set.
            if len(leaving) == 0 and len(states) <= 8 + n_states // 1000:
                found = (_into_closed_set(P, pairs_into, staying, state) for state in states)
                leaving = np.array([pair for pairs in found for pair in pairs], dtype=int)


def _into_closed_set(
    P: csr_array, pairs_into: csr_array, staying: np.ndarray, start: int
) -> list[int]:
    """Return the `staying` pairs that enter the states which `start` can reach, if those are few.

    No policy comes back from there, so those pairs are in no end component.
    """
    n_actions = P.shape[0] // P.shape[1]

    def row(matrix: csr_array, index: int) -> list[int]:
        return matrix.indices[matrix.indptr[index] : matrix.indptr[index + 1]].tolist()

    reached = {int(start)}
    waiting = [int(start)]
    while waiting:
        if len(reached) > _SMALL_SET:
            return []
        first = waiting.pop() * n_actions
        pairs = (pair for pair in range(first, first + n_actions) if staying[pair])
        new = {state for pair in pairs for state in row(P, pair)} - reached
        reached |= new
        waiting += new
    entering = (pair for state in reached for pair in row(pairs_into, state))
    return [pair for pair in entering if staying[pair] and pair // n_actions not in reached]


def time_indexed_kernel(P: csr_array, horizon: int, ended: np.ndarray) -> csr_array:
    """Return the kernel over the states t·S + s for t < horizon, and one last terminal state.

    The terminal state, and each copy of a state in `ended` [S], leads to itself by any action.
    """
    n_states = len(ended)
    n_actions = P.shape[0] // n_states
    terminal = horizon * n_states
    moves = P.tocoo()
    time = np.arange(horizon)[:, None]
    rows = time * n_states * n_actions + moves.row
    advanced = np.where(time + 1 < horizon, (time + 1) * n_states + moves.col, terminal)
    columns = np.where(ended[moves.row // n_actions], rows // n_actions, advanced)
    rows = np.append(rows, terminal * n_actions)
    columns = np.append(columns, terminal)
    values = np.append(np.tile(moves.data, horizon), 1.0)
    return csr_array((values, (rows, columns)), shape=((terminal + 1) * n_actions, terminal + 1))
