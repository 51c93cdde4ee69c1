"""The optimal values of episodic problems, by one backward pass or by policy iteration at γ = 1."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import torchnpg._inputs.checks as check
import torchnpg.functional as fn
from torchnpg.functional import soft_maximum, spi_update
from torchnpg.functional.errors import ConvergenceError
from torchnpg.mdp import episodes
from torchnpg.mdp.model import MDP
from torchnpg.mdp.transitions import csr_to_scipy
from torchnpg.values.evaluation import Evaluation, action_values, backup_rounding
from torchnpg.values.policy_iteration import OptimalValues, discounted_optimum
from torchnpg.values.undiscounted import WHAT_HELPS, EndlessEpisodeError

_NEARLY_ONE = (0.99, 1 - 1e-4, 1 - 1e-7)  # discounts whose optima bound a loop's average reward


def backward_pass(mdp: MDP, tau: float) -> OptimalValues:
    """Solve a model without cycles by backing up each state once, the last step first."""
    assert mdp.layers is not None
    P = csr_to_scipy(mdp.transitions.to_csr())
    rewards = mdp.masked_r.cpu().numpy()
    values = np.zeros(mdp.n_states)
    for layer in mdp.layers:
        pairs = layer[:, None] * mdp.n_actions + np.arange(mdp.n_actions)
        q = rewards[layer] + mdp.gamma * (P[pairs.ravel()] @ values).reshape(pairs.shape)
        values[layer] = soft_maximum(torch.from_numpy(q), tau).numpy()
    v = torch.from_numpy(values).to(mdp.device)
    q = action_values(mdp, v)
    bound = (len(mdp.layers) + 1) * backup_rounding(mdp, tau, v.abs().max().item())
    return OptimalValues(v, q, spi_update(q, tau=tau, ties=2 * bound), bound, iterations=1)


def undiscounted_optimum(mdp: MDP, tau: float, max_iterations: int) -> OptimalValues:
    """Solve a model with cycles at γ = 1 by policy iteration.

    It starts from a policy that takes shortest paths to the end of the episode. An improvement step
    creates an endless loop only if that loop earns a reward, and then the optimum is infinite. The
    error bound is the Bellman residual times the expected length of an episode.
    """
    resting = _resting_actions(mdp, tau)
    goals = torch.from_numpy(resting).any(1).to(mdp.device)
    distance = episodes.steps_to(mdp.transitions.graph(), goals.cpu().numpy())
    if np.isinf(distance).any():
        safe = _without_traps(mdp, goals, distance)
        is_trap = safe.ended & ~goals
        _refuse_free_loops(mdp, tau, among=is_trap)  # Otherwise each trap is worth −inf.
        found = undiscounted_optimum(safe, tau, max_iterations)
        q = found.q.masked_fill(is_trap[:, None], -math.inf)
        return replace(found, v=found.v.masked_fill(is_trap, -math.inf), q=q)
    log_pi = _first_policy(mdp, resting, distance)
    if tau:
        _refuse_free_loops(mdp, tau, among=~mdp.ended)
    for iteration in range(1, max_iterations + 1):
        evaluation = _evaluate_improved(mdp, log_pi, tau, is_first=iteration == 1)
        v = evaluation.v
        q = evaluation.q
        improvement = (soft_maximum(q, tau) - v).masked_fill(mdp.ended, 0.0)
        noise = 2 * evaluation.error_bound
        residual = improvement.abs().max().item()
        rounding = backup_rounding(mdp, tau, v.abs().max().item())
        is_optimal = residual <= (4 * rounding if tau else noise)
        if is_optimal:
            best = spi_update(q, tau=tau, ties=noise)
            steps = max(evaluation.effective_horizon, Evaluation(mdp, best, tau).effective_horizon)
            return OptimalValues(v, q, best, 2 * steps * (residual + rounding), iteration)
        if tau:
            log_pi = spi_update(q, tau=tau)
        else:  # an action is changed only for a real gain, as a tie may lead into a loop
            log_pi = torch.where(
                improvement[:, None] > noise, _deterministic_policy(q.argmax(1), q), log_pi
            )
    raise ConvergenceError(f"solve reached max_iterations with a residual of {residual:.1e}")


def _evaluate_improved(mdp: MDP, log_pi: Tensor, tau: float, is_first: bool) -> Evaluation:
    """Evaluate a policy. If an improved policy loops for ever, report an infinite optimum."""
    evaluation = Evaluation(mdp, log_pi, tau)
    try:
        evaluation.v  # noqa: B018 (solved now, to explain a failure)
    except EndlessEpisodeError as error:
        if is_first:
            raise
        raise _infinite_optimum(mdp, tau, error.state) from None
    return evaluation


def _resting_actions(mdp: MDP, tau: float) -> np.ndarray:
    """Return a mask [S, A] of the actions that can be repeated for ever at a value of 0.

    At τ = 0 they include any loop that pays nothing, which may be better than every way out.
    """
    allowed = mdp.mask.cpu().numpy()
    if tau:
        return allowed & mdp.ended.cpu().numpy()[:, None]
    P = csr_to_scipy(mdp.transitions.to_csr())
    return episodes.end_components(P, allowed & (mdp.r == 0).cpu().numpy())[0]


def _without_traps(mdp: MDP, goals: Tensor, distance: np.ndarray) -> MDP:
    """Return the model that avoids its traps, or name a loop if the start cannot avoid them."""
    try:
        return mdp.without_traps(goals)
    except ValueError:
        is_recurrent = episodes.recurrent_states(mdp.transitions.graph())
        state = int(np.argmax(np.isinf(distance) & is_recurrent))
        raise EndlessEpisodeError(
            f"at gamma = 1 no policy can end the episode from state {mdp.state_names[state]}, so "
            "its value is an infinite sum, and the start cannot avoid such states. An episode ends "
            f"in a state that leads only to itself and pays 0. {WHAT_HELPS}",
            state,
        ) from None


def _first_policy(mdp: MDP, staying: np.ndarray, distance: np.ndarray) -> Tensor:
    """Return a deterministic log π that takes shortest paths to the `staying` actions [S, A]."""
    P = csr_to_scipy(mdp.transitions.to_csr())
    allowed = mdp.mask.cpu().numpy()
    moves = P.tocoo()
    is_closer = distance[moves.col] < distance[moves.row // mdp.n_actions]
    approaching = np.bincount(moves.row[is_closer], minlength=allowed.size).reshape(allowed.shape)
    candidates = np.where(staying.any(1, keepdims=True), staying, approaching > 0)
    expected_distance = np.where(candidates, (P @ distance).reshape(allowed.shape), np.inf)
    actions = np.where(candidates.any(1), expected_distance.argmin(1), allowed.argmax(1))
    return _deterministic_policy(torch.from_numpy(actions).to(mdp.device), mdp.r)


def _deterministic_policy(actions: Tensor, like: Tensor) -> Tensor:
    """Return the log π [S, A] of the policy that always takes `actions` [S]."""
    return torch.full_like(like, -math.inf).scatter_(1, actions[:, None], 0.0)


def _refuse_free_loops(mdp: MDP, tau: float, among: Tensor) -> None:
    """Raise if a policy can loop among these states [S] at an average soft reward of 0 or more.

    Leaving such a loop at a random time earns more entropy the longer the wait, without limit. For
    any v, the best average on a loop lies between the least and the largest entry of T_τ v − v.
    """
    P = csr_to_scipy(mdp.transitions.to_csr())
    staying, component = episodes.end_components(P, (mdp.mask & among[:, None]).cpu().numpy())
    states = np.flatnonzero(staying.any(1))
    if len(states) == 0:
        return
    kept = staying | ~staying.any(1, keepdims=True)
    loops = mdp.restricted(torch.from_numpy(kept).to(mdp.device))
    v = torch.zeros_like(mdp.rho)
    for gamma in (None, *_NEARLY_ONE):
        if gamma is not None:
            v = discounted_optimum(loops.replace(gamma=gamma), tau, 0.0, 10_000).v
        backed_up = soft_maximum(
            fn.action_values(loops.transitions, loops.masked_r, v, gamma=1), tau
        )
        gain = (backed_up - v).cpu().numpy()[states]
        rounding = 4 * check.EPS * (v[states].abs().max().item() + mdp.reward_scale)
        is_free = gain >= -rounding
        if not is_free.any():
            return
        is_certain = ~np.isin(component[states], component[states[~is_free]])
        if is_certain.any():
            raise _infinite_optimum(mdp, tau, int(states[is_certain.argmax()]))
    raise _infinite_optimum(mdp, tau, int(states[gain.argmax()]))


def _infinite_optimum(mdp: MDP, tau: float, state: int) -> EndlessEpisodeError:
    loop = f"a policy can stay on a loop through state {mdp.state_names[state]}"
    if tau == 0:
        return EndlessEpisodeError(
            f"at gamma = 1 the optimal value is infinite: {loop} and be paid for ever. "
            f"{WHAT_HELPS}",
            state,
        )
    return EndlessEpisodeError(
        f"at gamma = 1 and tau = {tau:g} the optimal value is infinite: {loop} and earn more in "
        f"entropy and reward than it costs. {WHAT_HELPS}. If the loop's own rewards are not "
        "positive, tau=0 or reference=uniform helps too",
        state,
    )
