"""Where training with a loss ends, if it follows the expected gradient from the reference on.

Each step is the natural gradient of the table. That reaches the same resting points as plain steps
do, in far fewer of them.
"""

from dataclasses import dataclass, field, replace

from torch import Tensor

from torchnpg._runtime.modes import untracked
from torchnpg.checkers.losses.expectation import LossGradients
from torchnpg.checkers.losses.oracle import log_policy, model_of
from torchnpg.checkers.losses.tree import AFTER_END, Scenario
from torchnpg.functional.softmax import minus_mean
from torchnpg.values.objective import evaluate
from torchnpg.values.optimal import solve

_LONGEST_STEP = 1.0  # the largest change of any one logit in a step
_AT_REST = 1e-6  # the largest change of a logit in a step that counts as none
_STEPS_AT_REST = 3
_DECAY = 0.96  # Each step multiplies the lower bound on the step size by this.
# Below this probability a prefix is ignored, and so is a token whose probability is still falling.
_EXTINCT = 1e-9
_LEAST_LOG_PI = -40.0


@dataclass(frozen=True)
class EndPoint:
    """The policy that training reached.

    Attributes:
        settled: whether it came to rest. If not, the other figures are those of the last step.
        gap: V* − V there, as a share of the reference's own gap. V is the reward less τ·KL.
        reward, kl: its expected reward, and its KL from the reference over whole completions.
        gaps: `gap` at each step, from 1 at the start.
    """

    settled: bool
    steps: int
    gap: float
    reward: float
    kl: float
    gaps: list[float] = field(repr=False)


@untracked
def train(gradients: LossGradients, scenario: Scenario, tau: float, max_steps: int) -> EndPoint:
    """Follow the loss's expected gradient on fresh batches, until the policy rests."""
    tree = gradients.tree
    mdp = model_of(tree, scenario)
    reference = log_policy(tree, scenario.reference)
    best = solve(mdp, tau, tol=None, reference=reference).v[0].item()
    logits = scenario.reference.log_softmax(1)
    step_size = _StepSize()
    gaps: list[float] = []
    resting = 0
    while True:
        evaluation = evaluate(mdp, log_policy(tree, logits), tau, reference=reference)
        gaps.append(max(best - evaluation.value.item(), 0.0))
        if resting == _STEPS_AT_REST or len(gaps) > max_steps:
            break
        gradient = gradients.moments(replace(scenario, policy=logits, old_policy=logits)).mean
        visits = evaluation.visitation[:-1, None]
        pi = evaluation.pi[:-1]
        direction = minus_mean(gradient[:AFTER_END] / (visits * pi), pi)
        matters = (visits > _EXTINCT) & ((pi > _EXTINCT) | (direction > 0))
        change = step_size.step(direction, matters)
        # A step size that has become tiny must not pass for a gradient that has vanished.
        movement = max(step_size.size, step_size.first / 100) * (direction * matters).abs().max()
        resting = resting + 1 if movement <= _AT_REST else 0
        logits = logits.clone()
        logits[:AFTER_END] = (logits[:AFTER_END] + change).log_softmax(1).clamp(min=_LEAST_LOG_PI)

    reward, less_kl = (
        evaluate(mdp, evaluation.log_pi, x, reference=reference).value for x in (0, 1)
    )
    shares = [gap / gaps[0] for gap in gaps]
    kl = (reward - less_kl).item()
    return EndPoint(resting == _STEPS_AT_REST, len(gaps) - 1, shares[-1], reward.item(), kl, shares)


class _StepSize:
    """The rule of Barzilai and Borwein, which needs no objective: a biased gradient has none.

    Dividing by a deviation makes the gradient jump wherever two rewards cross, and that rule alone
    would stall there. So the step size has a lower bound, which falls geometrically.
    """

    def __init__(self) -> None:
        self.size = self.first = self._least = 0.0
        self._last: tuple[Tensor, Tensor] | None = None

    def step(self, direction: Tensor, matters: Tensor) -> Tensor:
        """Return the change of the logits along `direction`."""
        if self._last is None:
            largest = direction.abs().max().item()
            self.size = 0.5 * _LONGEST_STEP / largest if largest > 1e-12 else 1.0
            self.first = self.size
            self._least = self.size / 2
        else:
            change, earlier = self._last
            fall = (earlier - direction) * matters
            curvature = (change * fall).sum().item()
            wanted = curvature / fall.square().sum().item() if curvature > 0 else 2 * self.size
            self._least *= _DECAY
            self.size = max(min(max(wanted, self.size / 4), 2 * self.size), self._least)
        change = (self.size * direction).clamp(-_LONGEST_STEP, _LONGEST_STEP)
        self._last = change, direction
        return change
