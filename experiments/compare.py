"""Compares the six algorithms of Table 1, on Agarwal's chain and a Garnet or on the given MDP."""

from pathlib import Path

import torchnpg as npg
from torchnpg.command import Config, build_mdp, construct
from torchnpg.tracking import panels

from .options import BASIC, regularized, steps_of, uses
from .results import GAP, Results, log_axis

_STYLES = ("-", "-", "--", "-.", "--", ":")


@uses(*BASIC, "eta", "critic")
def run(config: Config, folder: Path, beta: float) -> None:
    results = Results(folder, "compare")
    tau = regularized(config.tau)
    problems = {"Chain": npg.problems.chain(20), "Garnet": npg.problems.garnet(seed=config.seed)}
    if config.mdp is not None:
        problems = {"MDP": build_mdp(config)}
    figure, axes = panels(2, len(problems), size=(5.6, 4.3))
    for column, (problem, mdp) in enumerate(problems.items()):
        mdp = mdp.to(config.device)
        soft = axes[column]
        plain = axes[len(problems) + column]
        best = {t: (mdp.rho @ npg.solve(mdp, t, tol=None).v).item() for t in (tau, 0.0)}
        for style, (name, optimizer) in zip(
            _STYLES, _optimizers(config, mdp, tau, beta).items(), strict=True
        ):
            regularized_gaps, original = [], []
            for step in range(steps_of(config.steps) + 1):
                if step:
                    optimizer.step()
                at = optimizer.evaluate()
                regularized_gaps.append(best[at.tau] - at.value.item())
                original.append(best[0.0] - npg.evaluate(mdp, at.log_pi, 0.0).value.item())
            results.add(
                f"{problem}/{name}",
                {"error/value": regularized_gaps, "error/unregularized": original},
            )
            for ax, gaps in ((soft, regularized_gaps), (plain, original)):
                ax.plot(
                    range(1, len(gaps)), [max(gap, 1e-14) for gap in gaps[1:]], style, label=name
                )
        log_axis(soft, "step", GAP, f"{problem}: each algorithm's own objective", x="log")
        log_axis(plain, "step", r"$V^*(\rho) - V(\rho)$", f"{problem}: the original MDP", x="log")
    figure.suptitle(f"τ = {tau:g}, or 0 for unregularized NPG. Gaps below 1e-14 are drawn at 1e-14")
    results.finish(figure)


def _optimizers(
    config: Config, mdp: npg.MDP, tau: float, beta: float
) -> dict[str, npg.PolicyOptimizer]:
    eta = mdp.discounting.scale / tau / 2 if config.eta is None else config.eta
    shared = {"critic": construct(config.critic, {}), "seed": config.seed}
    return {
        "PG": npg.PolicyGradient(npg.TabularPolicy(mdp), mdp, tau, eta, **shared),
        "NPG": npg.NPG(npg.TabularPolicy(mdp), mdp, tau, eta, **shared),
        "unregularized NPG": npg.NPG(npg.TabularPolicy(mdp), mdp, 0.0, eta, **shared),
        "SPI": npg.SoftPolicyIteration(npg.TabularPolicy(mdp), mdp, tau, **shared),
        "CPI": npg.ConservativePolicyIteration(npg.TabularPolicy(mdp), mdp, tau, beta, **shared),
        "soft value iteration": npg.SoftValueIteration(npg.TabularPolicy(mdp), mdp, tau),
    }
