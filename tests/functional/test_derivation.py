"""The paper's derivation, one equation a test, from the policy to the closed form.

Each test computes its equation by another route than the core's: a series, autograd or `pinv`.
"""

import pytest
import torch
from oracles import distance
from torch.autograd.functional import hessian, jacobian

import torchnpg as npg

fn = npg.functional
S, A = 4, 3
GAMMA, TAU, ETA = 0.8, 0.3, 0.25


def drawn(*shape, seed):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


P = drawn(S, A, S, seed=0).softmax(-1)
R = drawn(S, A, seed=1).sigmoid()
RHO = drawn(S, seed=2).softmax(-1)
THETA = drawn(S, A, seed=3)

LOG_PI = fn.log_softmax(THETA)
PI = LOG_PI.exp()
VALUES = fn.evaluate(P, R, LOG_PI, gamma=GAMMA, tau=TAU, rho=RHO)
NU = VALUES.visitation[:, None] * PI
TARGET = VALUES.advantage / (1 - GAMMA)
SCORES = fn.tabular_scores(PI)
F = torch.block_diag(*fn.fisher_matrix(SCORES, NU))
GRADIENT = fn.policy_gradient(SCORES, NU, TARGET).flatten()


def discounted_sum(pi, per_state):
    """Σ_t γᵗ E[per_state(s_t)] from ρ, summed term by term."""
    total, occupied = 0.0, RHO
    for t in range(200):
        total = total + GAMMA**t * occupied @ per_state
        occupied = torch.einsum("s,sa,sat->t", occupied, pi, P)
    return total


def objective(theta, tau=TAU):
    pi = theta.softmax(1)
    return discounted_sum(pi, (pi * (R - tau * pi.log())).sum(1))


def step(tau=TAU, eta=ETA, rho=RHO):
    return fn.npg_step(P, R, THETA, gamma=GAMMA, tau=tau, eta=eta, rho=rho)


def test_eq_6_the_visitation_is_the_discounted_share_of_time_in_each_state():
    visits = discounted_sum(PI, torch.eye(S, dtype=torch.float64))
    assert distance(VALUES.visitation, (1 - GAMMA) * visits) < 1e-15


def test_eq_7_the_policy_is_a_softmax():
    assert distance(PI, THETA.exp() / THETA.exp().sum(1, keepdim=True)) < 1e-15


def test_eq_8_the_objective_is_the_return_plus_tau_times_the_discounted_entropy():
    entropy = discounted_sum(PI, fn.entropy(LOG_PI))
    assert distance(VALUES.value, objective(THETA, tau=0.0) + TAU * entropy) < 1e-14


def test_eq_11a_q_is_the_reward_plus_the_discounted_next_value():
    assert distance(VALUES.q, R + GAMMA * P @ VALUES.v) < 1e-14


def test_eq_11b_v_is_the_mean_of_q_less_tau_log_pi():
    assert distance(VALUES.v, (PI * (VALUES.q - TAU * LOG_PI)).sum(1)) < 1e-14


def test_eq_61_the_advantage_is_q_less_tau_log_pi_less_v():
    assert distance(VALUES.advantage, VALUES.q - TAU * LOG_PI - VALUES.v[:, None]) < 1e-14


def test_eq_91_the_scores_are_the_derivatives_of_log_pi():
    derivatives = jacobian(lambda theta: theta.log_softmax(1), THETA).view(S * A, S * A)
    assert distance(torch.block_diag(*SCORES), derivatives) < 1e-15


def test_eq_90_the_policy_gradient_is_the_derivative_of_the_objective():
    assert distance(GRADIENT, jacobian(objective, THETA).flatten()) < 1e-14


def test_eq_14_the_fisher_matrix_is_the_hessian_of_the_kl():
    def divergence(theta):
        return VALUES.visitation @ (PI * (LOG_PI - theta.log_softmax(1))).sum(1)

    assert distance(F, hessian(divergence, THETA).view(S * A, S * A)) < 1e-15


def test_f_is_singular_along_a_constant_in_each_state():
    constants = torch.block_diag(*torch.ones(S, A, 1, dtype=torch.float64))
    assert distance(F @ constants, 0) < 1e-16
    assert torch.linalg.matrix_rank(F) == S * (A - 1)


def test_conjugate_gradients_apply_the_pseudoinverse():
    solution = fn.conjugate_gradient(F, GRADIENT)
    assert solution.converged
    assert distance(solution.direction, torch.linalg.pinv(F) @ GRADIENT) < 1e-12


def test_scaling_the_rows_of_f_changes_no_solution():
    solution = fn.tabular_natural_gradient(LOG_PI, VALUES.visitation, TARGET)
    assert distance(solution.direction.flatten(), torch.linalg.pinv(F) @ GRADIENT) < 1e-12


@pytest.mark.parametrize("tau", [0.0, TAU], ids=["eq. (13)", "eq. (15)"])
def test_eqs_13_and_15_the_step_is_eta_times_the_pseudoinverse_of_the_gradient(tau):
    gradient = jacobian(lambda theta: objective(theta, tau), THETA).flatten()
    expected = THETA + ETA * (torch.linalg.pinv(F) @ gradient).view(S, A)
    assert distance(step(tau), expected) < 1e-12


def test_lemma_6_the_direction_is_the_scaled_advantage_plus_a_constant_in_each_state():
    constant = -TARGET.mean(1, keepdim=True)  # the one that gives the least norm
    assert distance((step() - THETA) / ETA, TARGET + constant) < 1e-13


def test_lemma_6_the_step_does_not_depend_on_rho():
    assert distance(step(rho=RHO.flip(0)), step()) < 1e-14


def test_eq_16_the_closed_form_is_the_printed_formula():
    weights = PI ** (1 - ETA * TAU / (1 - GAMMA)) * (ETA * VALUES.q / (1 - GAMMA)).exp()
    closed = fn.closed_form_update(LOG_PI, VALUES.q, gamma=GAMMA, tau=TAU, eta=ETA)
    assert distance(closed.exp(), weights / weights.sum(1, keepdim=True)) < 1e-14


def test_eq_16_the_step_through_the_fisher_matrix_is_the_closed_form():
    closed = fn.closed_form_update(LOG_PI, VALUES.q, gamma=GAMMA, tau=TAU, eta=ETA)
    assert distance(fn.log_softmax(step()), closed) < 1e-14


def test_eq_17_the_largest_step_size_gives_soft_policy_iteration():
    greedy = (VALUES.q / TAU).log_softmax(1)
    assert distance(fn.spi_update(VALUES.q, tau=TAU), greedy) < 1e-14
    assert distance(fn.log_softmax(step(eta=(1 - GAMMA) / TAU)), greedy) < 1e-13


def test_eq_36_the_optimum_is_the_limit_of_the_soft_bellman_operator():
    q = torch.zeros_like(R)
    for _ in range(200):
        backed_up = R + GAMMA * P @ (TAU * (q / TAU).logsumexp(1))
        found = fn.soft_bellman(fn.DenseKernel(P), R, q, gamma=GAMMA, tau=TAU)
        assert distance(found, backed_up) < 1e-14
        q = backed_up
    best = fn.solve(P, R, gamma=GAMMA, tau=TAU)
    assert distance(best.q, q) < 1e-13
    assert distance(best.log_pi, (q / TAU).log_softmax(1)) < 1e-13


def test_eq_93_conservative_policy_iteration_mixes_the_policy_with_the_soft_greedy_one():
    mixed = 0.7 * PI + 0.3 * (VALUES.q / TAU).softmax(1)
    assert distance(fn.cpi_update(LOG_PI, VALUES.q, tau=TAU, beta=0.3).exp(), mixed) < 1e-15
