"""The exact natural gradient of a known model, as the yardstick for a sampled one."""

import warnings
from typing import Any

from torch import Tensor, nn

from torchnpg._errors import ConvergenceWarning
from torchnpg.fisher.forms import softmax_fisher
from torchnpg.mdp.model import MDP
from torchnpg.values.objective import evaluate


class ExactDirection:
    """w* = F†∇V_τ(ρ) for the policy `log_pi` = log softmax(net(inputs)), one row a state.

    Lengths and angles are in F's metric, so they compare changes of the policy, not of θ.
    """

    def __init__(
        self,
        mdp: MDP,
        net: nn.Module,
        inputs: Any,
        log_pi: Tensor,
        tau: float,
        *,
        reference: Tensor | None = None,
        form: str = "auto",
        output: str = "logits",
    ) -> None:
        evaluation = evaluate(mdp, log_pi, tau, reference=reference)
        self.v = evaluation.v.detach()
        self.weights = evaluation.visitation.detach().to(log_pi.device)
        self.target = evaluation.advantage.detach().to(log_pi.device) / (1 - mdp.gamma)
        self.fisher = softmax_fisher(net, inputs, log_pi, self.weights, form, output)
        result = self.fisher.fit(self.target)
        if not result.converged:
            message = f"the exact direction is not certain ({result.status}), so nor are cosines"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        self.direction = result.direction
        self._root = (self.weights[:, None] * log_pi.exp()).sqrt()
        self._moved = self._image(self.direction)

    def cosine(self, direction: Tensor) -> float:
        """NaN if either direction leaves the policy as it is."""
        moved = self._image(direction)
        return float((moved @ self._moved / (moved.norm() * self._moved.norm())).clamp(-1, 1))

    def error(self, direction: Tensor) -> float:
        """‖w − w*‖_F / ‖w*‖_F."""
        return float((self._image(direction) - self._moved).norm() / self._moved.norm())

    def _image(self, direction: Tensor) -> Tensor:
        """√ν·Ψ w, whose Euclidean length is ‖w‖_F."""
        return (self._root * self.fisher.scores_times(direction)).reshape(-1)


def cosine_in(fisher: Tensor, one: Tensor, other: Tensor) -> float:
    """Of the angle between two directions, in the metric of a dense F."""
    lengths = ((one @ fisher @ one) * (other @ fisher @ other)).sqrt()
    return float((one @ fisher @ other / lengths).clamp(-1, 1))
