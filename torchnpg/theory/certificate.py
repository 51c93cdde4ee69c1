"""Checking a natural gradient: anyone's at a given policy, or that of one of our steps."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchnpg._modes import tracked
from torchnpg._random import probe
from torchnpg.algorithms.optimizer import Step
from torchnpg.fisher.forms import fisher_at
from torchnpg.fisher.natural import evaluated, scaled_advantage
from torchnpg.fisher.solvers.cg import Settings
from torchnpg.mdp.model import MDP
from torchnpg.policies.functional import trainable
from torchnpg.theory.autograd_route import AutogradRoute
from torchnpg.theory.given import Given, read_product, read_vector
from torchnpg.theory.links import LINKS, Links
from torchnpg.theory.report import Reports

_WHOLE_MATRIX = 256  # parameters up to which every column of F is compared
_PROBES = 8  # the random vectors that a run's steps take turns to multiply F with


@tracked
def derivation(
    mdp: MDP,
    policy: nn.Module,
    tau: float,
    fisher: Any = None,
    gradient: Any = None,
    direction: Any = None,
    *,
    damping: float = 0.0,
    tol: float | None = None,
    reference: Any = None,
) -> Reports:
    """Check one natural gradient, ours or yours, against routes that share no formula with it.

    Returns a `Report` for each link. A wrong input violates its own link, and no earlier one.

        "gradient"     eq. (90) against autograd through V_τ(ρ)
        "fisher"       eq. (14) against the Hessian of E_d KL(π_old ‖ π)
        "solve"        (F + damping·I) w = ∇V, with both sides from those routes
        "least norm"   w has no part in F's null space
        "closed form"  Lemma 6 and eq. (16), where the policy's class can represent the step

    Args:
        fisher: your F, as an array [P, P] or as a function v ↦ F v of a float64 tensor [P].
        gradient, direction: your ∇V_τ(ρ) and your w: flat, or one array for each parameter.
        damping, tol: what your solver adds to F, and the relative residual at which it stops. By
            default that is rounding, or with damping 1e-10.

    Where float32's rounding could hide an error of 0.1%, a link is not applicable.
    """
    evaluation, policy = evaluated(mdp, policy, tau, reference)
    F = fisher_at(evaluation, policy, "auto", None, torch.Generator())
    target, settings = (
        scaled_advantage(evaluation, evaluation.q),
        Settings.checked(damping, tol, None),
    )
    solved = F.fit(target, damping=damping, tol=tol) if direction is None else None
    links = Links(AutogradRoute(evaluation.mdp, F.logits.plain, evaluation.tau), F.logits)
    own = trainable(policy)
    g = Given(F.gradient(target)) if gradient is None else read_vector(gradient, own, "gradient")
    w = Given(solved.direction) if solved else read_vector(direction, own, "direction")
    times = (lambda v: Given(F.times(v))) if fisher is None else read_product(fisher, own)
    size = F.shape[0]
    vectors = (
        torch.eye(size).to(g.values) if size <= _WHOLE_MATRIX else probe((3, size), mdp.device)
    )
    return links.reports(g, times, vectors, w, settings, solved)


@dataclass(frozen=True)
class Certificate:
    """The links of one step, and its two errors relative to ‖∇V‖ (see `Links.relative`)."""

    reports: Reports
    gradient_gap: float
    residual: float | None


@tracked
def certify(step: Step, seed: int = 0, thorough: bool = True) -> Certificate:
    """Hold an NPG step to the system that it says it solved: damped, sampled or inexact.

    Unless `thorough`, the links that would take a solve of their own are left out.
    """
    F, system, solved = step.fisher, step.system, step.cg
    if not (F and system and solved and step.origin):
        raise ValueError("only a step of NPG has a derivation to check")
    at = step.origin.evaluation
    route = AutogradRoute(
        at.mdp,
        F.logits.plain,
        at.tau,
        None if system.q is at.q else system.q,
        F.pairs.nu if F.pairs.sampled else None,
        at,
    )
    links, g = Links(route, F.logits), F.gradient(system.target)
    vectors = probe((1, F.shape[0]), at.mdp.device, seed % _PROBES)
    reports = links.reports(
        Given(g),
        lambda v: Given(F.times(v)),
        vectors,
        Given(solved.direction),
        system.settings,
        solved,
        LINKS if thorough or links.is_table else LINKS[:3],
    )
    sides = reports["solve"].comparisons
    return Certificate(
        reports,
        links.relative((g - route.gradient).norm().item()),
        links.relative(sides[0].lhs.item()) if sides else None,
    )
