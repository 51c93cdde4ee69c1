"""Mirror descent with the Tsallis entropy, beside Shannon's (Zhan et al., arXiv:2105.11066).

The regularizer is h(p) = (‖p‖² − 1)/2. Here η is the step of mirror descent, our η/(1 − γ).
"""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import torchnpg as npg
from torchnpg.command import Config, build_mdp
from torchnpg.tracking import panels, positive

from .options import BASIC, regularized, steps_of, uses
from .results import Results, log_axis


def sparsemax(x: Tensor) -> Tensor:
    """Return the distribution p that maximises ⟨x, p⟩ − h(p). It is x projected on the simplex."""
    ranked = x.sort(-1, descending=True).values
    thresholds = (ranked.cumsum(-1) - 1) / torch.arange(1, x.shape[-1] + 1, device=x.device)
    return (x - thresholds.amax(-1, keepdim=True)).clamp(min=0)


def tsallis_q(mdp: npg.MDP, pi: Tensor, tau: float) -> Tensor:
    """Return Q = r + γ E V, where V sums r − τ·h(π). That is an unregularized evaluation."""
    penalty = tau * (pi.square().sum(1, keepdim=True) - 1) / 2
    return npg.evaluate(mdp.with_bonus(-penalty.expand_as(pi)), pi.log(), 0.0).q + penalty


def tsallis_optimum(mdp: npg.MDP, tau: float) -> Tensor:
    """Return Q* by policy iteration, which is Newton's method here too."""
    q = tsallis_q(mdp, mdp.mask / mdp.mask.sum(1, keepdim=True).double(), tau)
    for _ in range(100):
        q, before = tsallis_q(mdp, sparsemax(q / tau), tau), q
        if torch.allclose(q, before, rtol=1e-13, atol=1e-13):
            return q
    raise npg.ConvergenceError("policy iteration has not converged for the Tsallis entropy")


class TsallisDescent(npg.PolicyOptimizer):
    own_objective = "the return with a Tsallis entropy"

    def __init__(self, mdp: npg.MDP, weight: float, eta: float) -> None:
        super().__init__(npg.TabularPolicy(mdp), mdp, tau=0.0, lr=eta)
        self.weight = weight
        self.alpha = 1 / (1 + eta * weight)
        self.best_q = tsallis_optimum(mdp, weight)

    def update(self, evaluation: npg.Evaluation, q: Tensor, generator: object) -> npg.Step:
        state = self.state[self.param_groups[0]["params"][0]]
        q = tsallis_q(self.mdp, evaluation.pi, self.weight)
        # ξ starts at π, the gradient of h. This is α(ξ + ηQ).
        state["xi"] = (
            self.alpha * state.get("xi", evaluation.pi) + (1 - self.alpha) * q / self.weight
        )
        self.set_log_pi(sparsemax(state["xi"]).log())
        return npg.Step()

    def own_metrics(self, evaluation: npg.Evaluation) -> dict[str, Tensor]:
        error = self.best_q - tsallis_q(self.mdp, evaluation.pi, self.weight)
        return {"error_q": self.norm(error), "actions": (evaluation.pi > 0).sum(1).double().mean()}

    def norm(self, table: Tensor) -> Tensor:
        return table[self.mdp.mask].abs().max()


@uses(*BASIC, "eta")
def run(config: Config, folder: Path) -> bool:
    """Return whether the run stayed under its bound."""
    mdp = build_mdp(config)
    tau, eta, steps = regularized(config.tau), config.eta or 1.0, steps_of(config.steps)
    if mdp.gamma == 1:
        raise ValueError("the bounds of this experiment need mdp.gamma < 1")
    rule = TsallisDescent(mdp, tau, eta)
    xi_error = rule.norm(rule.best_q - tau * rule.evaluate().pi).item()
    tsallis = npg.train(rule, steps, progress=False).metrics
    rate = 1 - (1 - rule.alpha) * (1 - mdp.gamma)
    start = mdp.gamma * (tsallis["rule/error_q"][0] + 2 * rule.alpha * xi_error)
    bound = np.append(np.nan, start * rate ** np.arange(steps))

    # With Shannon's entropy the same update is NPG, at the η that gives the same α.
    optimizer = npg.NPG(npg.TabularPolicy(mdp), mdp, tau, (1 - rule.alpha) * (1 - mdp.gamma) / tau)
    shannon = npg.train(optimizer, steps, progress=False).metrics
    curves = {
        "Tsallis": (tsallis["rule/error_q"], bound),
        "Shannon": (shannon["error/q"], shannon["bound/q"]),
    }

    results = Results(folder, "geometry")
    figure, (errors, policies) = panels(1, 2, size=(5.2, 4.6))
    for (name, (error, upper)), style, trained in zip(
        curves.items(), ("-", "--"), (rule, optimizer), strict=True
    ):
        results.add(name, {"error/q": error, "bound/q": upper})
        (line,) = errors.plot(positive(error), style, label=name)
        errors.plot(upper, ":", color=line.get_color())
        policies.plot(trained.evaluate().pi[mdp.mask].sort().values.cpu(), style, label=name)
    log_axis(errors, "step", r"$\|Q^* - Q\|_\infty$", "Each against its own optimum; bounds dotted")
    policies.set(xlabel="state-action pairs, sorted", ylabel="π(a|s)", title="The last policies")
    policies.legend(frameon=False)
    print(f"With the Tsallis entropy a state plays {tsallis['rule/actions'][-1]:.2f} actions.")
    results.finish(figure)
    return not (tsallis["rule/error_q"] > bound + 1e-11 * mdp.reward_scale).any()
