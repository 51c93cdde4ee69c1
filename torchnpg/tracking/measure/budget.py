"""The error budget in a run: reading any update as θ ← θ + η w, and naming the gap's main cause."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.forms import fisher_at
from torchnpg.fisher_matrix.jacobians import flatten, unflatten
from torchnpg.fisher_matrix.linearization import OnceDifferentiable
from torchnpg.policies.softmax import trainable
from torchnpg.theory.trace import Trace
from torchnpg.tracking.learner import Series, Summary
from torchnpg.values.evaluation import Evaluation


def theta_of(policy: nn.Module) -> Tensor:
    return flatten([p.detach().double() for p in trainable(policy)])


def change_since(policy: nn.Module, theta: Tensor) -> Tensor | None:
    """Return the present θ less `theta`, or None if it is not finite or other layers are frozen."""
    now = theta_of(policy)
    if now.shape != theta.shape:
        return None
    change = now - theta
    return change if change.isfinite().all() else None


def nominal_eta(before: Evaluation, eta: float | None, beta: float) -> float:
    """Return the η to use in the error budget, whose identity holds for any η.

    An update with no step size gets β times the η of soft policy iteration, for which the transfer
    term is 0.
    """
    if eta is not None:
        return eta
    return beta * before.mdp.discounting.scale / before.tau if before.tau else 1.0


@contextmanager
def fisher_before(policy: nn.Module, before: Evaluation, theta: Tensor) -> Iterator[Fisher]:
    """Give the policy its earlier parameters `theta` for a while, and yield F at those."""
    parameters = trainable(policy)
    present = [p.data for p in parameters]
    try:
        for p, old in zip(parameters, unflatten(theta, parameters), strict=True):
            p.data = old.to(p.dtype)
        yield fisher_at(before, policy, "auto", None, torch.Generator())
    finally:
        for p, data in zip(parameters, present, strict=True):
            p.data = data


def as_step(policy: nn.Module, before: Evaluation, theta: Tensor, eta: float) -> dict[str, Any]:
    """Return the `size` and `fit` of an `Iterate`, for the move from `theta` to the present policy.

    They are left out if other layers are frozen now, or if the module has no second derivative.
    """
    change = change_since(policy, theta)
    if change is None:
        return {}
    try:
        with fisher_before(policy, before, theta) as F:
            return {"size": eta, "fit": F.scores_times(change / (eta or 1.0))}
    except OnceDifferentiable:
        return {}


def summarised(metrics: Series, trace: Trace, steps: slice) -> Summary | None:
    """Split the gap into fit + critic + curvature/η + progress, as means over these `steps`.

    The progress is (contraction − Φ′)/η. The result also names the term that is the main cause of
    the gap, and the state with the largest transfer term at the last step.
    """
    if "budget/eta" not in metrics:
        return None
    known = metrics["budget/eta"][steps] >= 0
    if not known.any():
        return None

    def column(term: str) -> np.ndarray:
        return metrics[f"budget/{term}"][steps][known]

    eta = column("eta")
    if not all(np.isfinite(column(term)).all() for term in ("transfer_fit", "curvature")):
        return None  # A probability has reached 0.
    terms = {
        "fit": float(column("transfer_fit").mean()),
        "critic": float(column("transfer_critic").mean()),
        "curvature": float((column("curvature") / np.where(eta > 0, eta, np.inf)).mean()),
    }
    gap = float(column("gap").mean())
    progress = gap - sum(terms.values())
    cause = max(terms, key=terms.__getitem__)
    # A sound step has curvature too, but then Φ falls.
    is_approaching = metrics["kl/to_optimal"][steps][-1] < metrics["kl/to_optimal"][steps.start - 1]
    if progress > terms[cause] or (cause == "curvature" and is_approaching):
        cause = "steps"
    budget: Summary = {"cause": cause, "gap": gap, **terms, "progress": progress}
    budget["steps"] = [steps.start, steps.stop - 1]
    budget["largest_residual"] = float(np.nanmax(np.abs(metrics["budget/residual"])))
    by_state = trace.transfer_by_state
    if by_state is not None and by_state.max() > 0:
        budget["state"] = trace.mdp.state_names[int(by_state.argmax())]
        budget["state_share"] = float(by_state.max() / by_state.clamp(min=0).sum())
    return budget
