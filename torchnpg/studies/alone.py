"""One run of a study as an optimizer, so that `train` can repeat it with every check and log."""

from typing import Any

import torch
from torch import Tensor

from torchnpg.optimizers.base import PolicyOptimizer, Step
from torchnpg.policies.softmax import LogLinearPolicy, TabularPolicy
from torchnpg.studies.batch import Batch, Iterates
from torchnpg.studies.grid import Grid
from torchnpg.studies.own_update import OwnUpdate, own_metrics
from torchnpg.studies.rules import RULES
from torchnpg.values.evaluation import Evaluation


def optimizer_of(grid: Grid) -> PolicyOptimizer:
    """Return the optimizer for a grid of one run."""
    (run,) = grid.runs
    (mdp,) = grid.models
    (start,) = grid.starts.values()
    policy = TabularPolicy(mdp) if start.features is None else LogLinearPolicy(mdp, start.features)
    policy.load_state_dict({"theta": start.theta})
    update = grid.updates[run["update"]]
    shared = {"tau": run["tau"], "critic": grid.critics[run["critic"]], "seed": run["seed"]}
    if callable(update):
        return StudyUpdate(policy, grid, lr=run["eta"], **shared)
    rule = RULES[update]
    return rule.optimizer(policy, mdp, **shared, **({"eta": run["eta"]} if rule.takes_eta else {}))


class StudyUpdate(PolicyOptimizer):
    """Calls a user's function of batched tensors on a batch of one."""

    def __init__(self, policy: Any, grid: Grid, **settings: Any) -> None:
        super().__init__(policy, grid.models[0], **settings)
        self.own_objective = grid.own_objective
        self._grid = grid
        self._batch = Batch(grid, [0])
        self._own = OwnUpdate(grid.updates[grid.runs[0]["update"]], grid.own_settings)

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        group = self.param_groups[0]
        (theta,) = group["params"]
        self._own.state = self.state[theta]
        now = Iterates(self._batch, theta[None], evaluation.log_pi[None])
        theta.copy_(self._own(self._batch, now, q[None], group["steps"], verify=False)[0])
        return Step()

    def own_metrics(self, evaluation: Evaluation) -> dict[str, Tensor]:
        group = self.param_groups[0]
        (theta,) = group["params"]
        now = Iterates(self._batch, theta[None], evaluation.log_pi[None])
        metrics = own_metrics(self._grid, self._batch, now, group["steps"], self.state[theta])
        return {tag.removeprefix("rule/"): x[0] for tag, x in metrics.items()}
