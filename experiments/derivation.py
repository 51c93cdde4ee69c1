"""One step of eq. (15) on a table or a log-linear policy, number by number, beside eq. (16)."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_job, build_mdp
from torchnpg.tracking import COLOURS, Board, log_scale, panels, positive, table

from .options import uses
from .results import Results

_MOST_ITERATES = 40
_MOST_PAIRS = 40


@dataclass
class WorkedStep:
    """Everything about the step.

    Tables over pairs are flat, and `shown` picks from them. `parameters` picks from vectors over θ.
    """

    is_table: bool
    shown: Tensor
    names: list[str]
    parameters: Tensor
    parameter_names: list[str]
    gradient: Tensor
    columns: dict[str, Tensor]
    scores: Tensor
    matrix: Tensor
    spectrum: Tensor
    iterates: list[npg.CGResult]
    errors: list[float]

    def pick(self, *keys: str) -> dict[str, Tensor]:
        return {key: self.columns[key][self.shown] for key in keys}


@uses("mdp", "policy", "features", "tau", "eta", "seed", "device")
def run(config: Config, folder: Path, pairs: int) -> bool:
    """Print and draw one step. About `pairs` state-action pairs are shown, and all are computed."""
    mdp = build_mdp(config)
    tau = 0.5 if config.tau is None else config.tau
    eta = config.eta or (mdp.discounting.scale / (2 * tau) if tau else 1.0)
    policy = _random_policy(config, mdp)
    checks = npg.theory.derivation(mdp, policy, tau)
    step = _work_out(mdp, policy, tau, eta, pairs)

    head = (
        f"One step from a random policy: gamma = {mdp.gamma:.15g}, tau = {tau:g}, eta = {eta:.4g}."
    )
    if len(step.shown) < mdp.mask.sum():
        head += f" Shown: {len(step.shown)} of {int(mdp.mask.sum()):,} pairs (experiment.pairs)."
    if not step.is_table and len(step.parameters) < len(step.gradient):
        head += f" Shown: {len(step.parameters)} of {len(step.gradient):,} parameters."
    text = "\n\n".join(
        [
            head,
            *_sections(step),
            f"8. Each part of the derivation, checked against autograd\n{checks!r}",
        ]
    )
    print(text)
    Board(folder).text("derivation", text)
    results = Results(folder, "derivation")
    columns = {key: values.tolist() for key, values in step.pick(*step.columns).items()}
    for i, name in enumerate(step.names):
        results.rows.append({"pair": name} | {key: x[i] for key, x in columns.items()})
    residuals = [iterate.residual for iterate in step.iterates]
    steps = range(1, len(residuals) + 1)
    results.add_events("plain CG", {"step": steps, "cg/residual": residuals, "error": step.errors})
    results.finish(_figure(step))
    return all(check.verdict != npg.theory.Verdict.VIOLATED for check in checks.values())


def _random_policy(config: Config, mdp: npg.MDP) -> npg.Policy:
    """Return the config's table or log-linear policy, with logits of about 0.7 in size."""
    rng = np.random.default_rng(config.seed)
    policy = build_job(config, mdp, initialise=False).optimizer.policy
    if isinstance(policy, npg.LogLinearPolicy):
        length = policy.features[mdp.mask].square().sum(1).mean().sqrt().item() or 1.0
        policy.theta.data += torch.from_numpy(0.7 / length * rng.standard_normal(len(policy.theta)))
        return policy
    if not isinstance(policy, npg.TabularPolicy):
        warnings.warn("this experiment ignores policy, unless it is loglinear", stacklevel=1)
    return npg.TabularPolicy(mdp, 0.7 * rng.standard_normal(mdp.mask.shape))


@torch.no_grad()
def _work_out(mdp: npg.MDP, policy: npg.Policy, tau: float, eta: float, pairs: int) -> WorkedStep:
    log_pi = policy()
    counted = mdp.mask & mdp.reachable[:, None]
    at = npg.evaluate(mdp, log_pi, tau)
    F = npg.fisher(mdp, policy)
    g = npg.policy_gradient(mdp, policy, tau)
    w = npg.natural_gradient(mdp, policy, tau).direction
    scaled = at.advantage / mdp.discounting.scale
    is_table = isinstance(policy, npg.TabularPolicy)
    if is_table:
        c = -scaled.sum(1, keepdim=True) / mdp.mask.sum(1, keepdim=True)  # for the least norm
        direction = {"grad V": g, "F^+ grad V": w, "A/(1-gamma)": scaled}
        direction |= {"c(s)": c.expand_as(log_pi), "their sum": scaled + c}
    else:
        direction = {"score . w": F.scores_times(w), "A/(1-gamma)": scaled}
    npg.NPG(policy, mdp, tau, eta).step()
    closed = npg.closed_form_update(log_pi, at.q, tau=tau, eta=eta, gamma=mdp.gamma)
    columns = {
        "pi": log_pi.exp(),
        "d": at.visitation[:, None].expand_as(log_pi),
        "Q": at.q,
        "A": at.advantage,
        **direction,
        "by eq. (15)": policy().exp(),
        "by eq. (16)": closed.exp(),
    }

    # Whole states, so that the shown part of F is made of whole blocks.
    wanted = counted & (counted.sum(1).cumsum(0) - counted.sum(1) < max(pairs, 1))[:, None]
    shown = wanted.flatten().nonzero()[:, 0]
    names = [f"{mdp.state_names[s]}, {mdp.action_names[a]}" for s, a in wanted.nonzero().tolist()]
    parameters = shown if is_table else torch.arange(min(len(g), max(pairs, 1)), device=g.device)
    scores, matrix = [], []
    for index in parameters:
        unit = torch.zeros_like(g).index_fill_(0, index, 1.0)
        scores.append(F.scores_times(unit).flatten()[shown])
        matrix.append((F @ unit)[parameters])
    iterates: list[npg.CGResult] = []
    while len(iterates) < _MOST_ITERATES and (
        not iterates or iterates[-1].status == "iteration limit"
    ):
        iterates.append(F.solve(g, solver="cg", max_iterations=len(iterates) + 1))
    return WorkedStep(
        is_table,
        shown.cpu(),
        names,
        parameters.cpu(),
        names if is_table else [f"theta {k}" for k in parameters.tolist()],
        g.cpu(),
        {key: values.flatten().cpu() for key, values in columns.items()},
        torch.stack(scores, 1).cpu(),
        torch.stack(matrix, 1).cpu(),
        F.eigenvalues().cpu(),
        iterates,
        [float((x.direction - w).norm() / w.norm().clamp(min=1e-300)) for x in iterates],
    )


def _sections(step: WorkedStep) -> list[str]:
    def by_pair(columns: dict[str, Tensor]) -> str:
        rows = zip(step.names, *(x.tolist() for x in columns.values()), strict=True)
        return table(["s, a", *columns], list(rows))

    def by_parameter(corner: str, labels: Any, rows: Any, *more: str) -> str:
        cells = [[label, *(x + 0.0 for x in row)] for label, row in zip(labels, rows, strict=True)]
        return table([corner, *(f"({name})" for name in step.parameter_names), *more], cells)

    def compared(ours: str, theirs: str, *between: str) -> str:
        columns = step.pick(ours, *between, theirs)
        return by_pair(columns | {"difference": columns[ours] - columns[theirs]})

    rank = int(step.spectrum.count_nonzero())
    size = len(step.spectrum)
    iterates = [
        [*x.direction.cpu()[step.parameters].tolist(), x.residual, error]
        for x, error in zip(step.iterates, step.errors, strict=True)
    ]
    null = _null_space(step.matrix)
    null_space = by_parameter("", range(1, len(null) + 1), null.tolist())
    if step.is_table:
        scores = "in the logits, eq. (91)"
        singular = (
            " A constant added to a state's logits changes nothing, so its null space holds:\n"
            + null_space
        )
        solver = "which is solved with F's rows scaled"
        direction = "6. Lemma 6: the direction is A/(1-gamma) + c(s)\n"
        direction += compared("F^+ grad V", "their sum", "A/(1-gamma)", "c(s)")
    else:
        scores = "in theta, which is the features less their mean under pi"
        is_whole = len(step.parameters) == size
        singular = f" Its null space holds:\n{null_space}" if is_whole and rank < size else ""
        solver = "which is that of the default solver"
        direction = (
            "6. The direction w = F^+ grad V fits A/(1-gamma) by the scores, with the weights d pi."
            "\nOnly if the fit is exact does Lemma 6 carry over, and eq. (16) with it.\n"
        )
        direction += compared("score . w", "A/(1-gamma)")
    gradient = zip(step.parameter_names, step.gradient[step.parameters].tolist(), strict=True)
    return [
        "1. The policy, its visitation d, and the advantage A = Q - tau log pi - V, eq. (61)\n"
        + by_pair(step.pick("pi", "d", "Q", "A")),
        f"2. The scores: the gradient of each log pi(a|s) {scores}\n"
        + by_parameter("s, a", step.names, step.scores.tolist()),
        "3. F = sum of d pi score score^T, eq. (14)\n"
        + by_parameter("", step.parameter_names, step.matrix.tolist())
        + "\nIts eigenvalues: "
        + " ".join(f"{x:.3g}" for x in step.spectrum[:_MOST_PAIRS].tolist())
        + (" ..." if size > _MOST_PAIRS else "")
        + f"\nIts rank is {rank:,} of {size:,}.{singular}",
        "4. grad V = sum of d pi score A/(1-gamma), eq. (90)\n"
        + table(["s, a" if step.is_table else "", "grad V"], list(gradient)),
        "5. Plain conjugate gradients on F w = grad V, from w = 0\n"
        + by_parameter("iterate", range(1, len(iterates) + 1), iterates, "residual", "error")
        + f"\nStatus: {step.iterates[-1].status}. The error is relative to the direction below, "
        f"{solver}.",
        direction,
        "7. The next policy: theta + eta F^+ grad V, and the closed form\n"
        + compared("by eq. (15)", "by eq. (16)"),
    ]


def _null_space(matrix: Tensor) -> Tensor:
    """Return vectors that span the null space. For a table there is one for each block."""
    scaled = matrix / matrix.abs().amax(1, keepdim=True).clamp(min=1e-300)
    projector = torch.eye(len(matrix)) - torch.linalg.pinv(scaled, rtol=1e-12) @ scaled
    diagonal = projector.diagonal()
    rows = (projector / diagonal[:, None])[diagonal > 1e-9].round(decimals=6)
    return rows.unique(dim=0).flip(0)


def _figure(step: WorkedStep) -> Figure:
    figure, axes = panels(2, 3, size=(4.4, 3.9))
    places = np.arange(len(step.names))

    def label(ax: Any, title: str, names: list[str]) -> None:
        ax.set_title(title)
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small", parse_math=False)
        ax.set_xlabel("state, action" if names is step.names else "parameter")
        ax.grid(False)

    for ax, matrix, rows, title in (
        (axes[0], step.scores, step.names, "1. The scores ∇ log π, one a row"),
        (axes[1], step.matrix, step.parameter_names, "2. F, eq. (14)"),
    ):
        reach = matrix.abs().max().item() or 1.0
        figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach), shrink=0.85)
        ax.set_yticks(range(len(rows)), rows, fontsize="small", parse_math=False)
        label(ax, title, step.parameter_names)

    values = step.spectrum[:: len(step.spectrum) // 2000 + 1].numpy()
    index = np.linspace(1, len(step.spectrum), len(values))
    zeros = int((step.spectrum == 0).sum())
    axes[2].plot(index[values > 0], values[values > 0], "o", label="F's range")
    axes[2].plot(index[values == 0], values[values == 0], "x", label=f"null space: {zeros:,} zeros")
    title = "3. F is singular" if zeros else "3. F has full rank"
    axes[2].set(title=title, xlabel="index", ylabel="eigenvalue")

    steps = np.arange(1, len(step.iterates) + 1)
    axes[3].plot(steps, positive([x.residual for x in step.iterates]), "o-", label="residual")
    axes[3].plot(steps, positive(step.errors), "s--", label="distance from F†∇V")
    axes[3].set(title="4. CG on F w = ∇V", xlabel="iteration", ylabel="relative size")
    log_scale(axes[3])
    for ax in axes[2:4]:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))

    lemma = "5. Lemma 6", ("F^+ grad V", "their sum"), ("F†∇V", "A/(1−γ) + c(s)")
    fit = "5. The fit", ("score . w", "A/(1-gamma)"), ("ψᵀF†∇V", "A/(1−γ)")
    for ax, title, keys, labels in (
        (axes[4], *(lemma if step.is_table else fit)),
        (axes[5], "6. The next policy", ("by eq. (15)", "by eq. (16)"), ("eq. (15)", "eq. (16)")),
    ):
        ours, closed = step.pick(*keys).values()
        ax.bar(places, ours, color=COLOURS[5], label=labels[0])
        ax.plot(places, closed, "o", color=COLOURS[1], label=labels[1])
        gap = (ours - closed).abs().max()
        relation = "equal to" if gap < 1e-9 else "apart by"
        label(ax, f"{title}: {relation} {gap:.0e}", step.names)
        ax.margins(y=0.25)
    axes[5].plot(places, step.pick("pi")["pi"], "_", color="black", markersize=12, label="before")
    for ax in axes[2:]:
        ax.legend(frameon=False, fontsize="small", ncols=3 if ax in axes[4:] else 1)
    return figure
