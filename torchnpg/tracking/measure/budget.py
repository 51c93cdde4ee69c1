"""The error budget in a run: reading any update as θ ← θ + η w, and naming the gap's main cause."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchnpg.fisher.forms import fisher_at
from torchnpg.fisher.jacobians import flatten, unflatten
from torchnpg.fisher.linearization import OnceDifferentiable
from torchnpg.policies.functional import trainable
from torchnpg.theory.trace import Trace
from torchnpg.tracking.trainee import Series, Summary
from torchnpg.values.evaluation import Evaluation


def theta_of(policy: nn.Module) -> Tensor:
    return flatten([p.detach().double() for p in trainable(policy)])


def nominal_eta(before: Evaluation, eta: float | None, beta: float) -> float:
    """Any η makes the identity true. Without one of its own, an update gets β times that of soft
    policy iteration, for which the transfer term is 0."""
    if eta is not None:
        return eta
    return beta * (1 - before.mdp.gamma) / before.tau if before.tau else 1.0


def as_step(policy: nn.Module, before: Evaluation, theta: Tensor, eta: float) -> dict[str, Any]:
    """`Iterate`'s size and fit for the move from `theta` to the policy as it is now.

    They are left out if other layers are frozen now, or if the module has no second derivative.
    """
    parameters, now = trainable(policy), theta_of(policy)
    if now.shape != theta.shape:
        return {}
    kept = [p.data for p in parameters]
    try:
        for p, old in zip(parameters, unflatten(theta, parameters), strict=True):
            p.data = old.to(p.dtype)
        F = fisher_at(before, policy, "auto", None, torch.Generator())
        return {"size": eta, "fit": F.scores_times((now - theta) / (eta or 1.0))}
    except OnceDifferentiable:
        return {}
    finally:
        for p, data in zip(parameters, kept, strict=True):
            p.data = data


def summarised(metrics: Series, trace: Trace, steps: slice) -> Summary | None:
    """gap = fit + critic + curvature/η + progress, as means over those of `steps` with a budget.

    The progress is (contraction − Φ′)/η. The state is that of the last step's largest transfer.
    """
    if "budget/eta" not in metrics or not (known := metrics["budget/eta"][steps] >= 0).any():
        return None

    def column(term: str) -> np.ndarray:
        return metrics[f"budget/{term}"][steps][known]

    eta = column("eta")
    terms = {
        "fit": float(column("transfer_fit").mean()),
        "critic": float(column("transfer_critic").mean()),
        "curvature": float((column("curvature") / np.where(eta > 0, eta, np.inf)).mean()),
    }
    gap = float(column("gap").mean())
    progress = gap - sum(terms.values())
    cause = max(terms, key=terms.__getitem__)
    # A sound step has curvature too, but then Φ falls.
    closing = metrics["kl/to_optimal"][steps][-1] < metrics["kl/to_optimal"][steps.start - 1]
    if progress > terms[cause] or (cause == "curvature" and closing):
        cause = "steps"
    found: Summary = {"cause": cause, "gap": gap, **terms, "progress": progress}
    found["steps"] = [steps.start, steps.stop - 1]
    found["largest_residual"] = float(np.nanmax(np.abs(metrics["budget/residual"])))
    if (by_state := trace.transfer_by_state) is not None and by_state.max() > 0:
        found["state"] = trace.mdp.state_names[int(by_state.argmax())]
        found["state_share"] = float(by_state.max() / by_state.clamp(min=0).sum())
    return found
