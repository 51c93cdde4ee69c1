"""The tensors of runs that step together. They share their sizes, their update and their critic."""

import math
from collections import defaultdict
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

import torchnpg.functional as fn
from torchnpg._runtime.random import seed_of_step
from torchnpg.functional.batches import rows_last, times
from torchnpg.functional.softmax import probabilities
from torchnpg.mdp.model import MDP
from torchnpg.studies.grid import Grid

# A batch runs to its end before the next begins, so memory does not grow with the number of runs.
_BATCH_ENTRIES = 2**20  # of P and the features


def batches(grid: Grid) -> list[list[int]]:
    """Return the numbers of the runs in each batch. Models of other sizes are not padded."""
    groups = defaultdict(list)
    for number, run in enumerate(grid.runs):
        mdp = grid.models[run["model"]]
        features = grid.starts[run["model"], run["seed"]].features
        K = 0 if features is None else features.shape[-1]
        groups[*mdp.mask.shape, K, mdp.device, run["update"], run["critic"]].append(number)
    result = []
    for (S, A, K, *_), numbers in groups.items():
        count = math.ceil(len(numbers) * (S * A * (S + 4 * K) + 4 * K * K) / _BATCH_ENTRIES)
        length = math.ceil(len(numbers) / count)
        result += [numbers[start : start + length] for start in range(0, len(numbers), length)]
    return result


class Batch:
    """The problems of some runs. The first axis of every tensor is over the runs."""

    def __init__(self, grid: Grid, numbers: list[int]) -> None:
        self.runs = [grid.runs[number] for number in numbers]
        self.models = [grid.models[run["model"]] for run in self.runs]
        dense = {mdp: _dense(mdp) for mdp in set(self.models)}
        self.P = torch.stack([dense[mdp] for mdp in self.models])
        self.kernel = fn.BatchKernel(self.P, is_normalized=True)
        self.rho = torch.stack([mdp.rho for mdp in self.models])
        self.reachable = torch.stack([mdp.reachable for mdp in self.models])
        self.mask = rows_last(torch.stack([mdp.mask for mdp in self.models]))
        self.has_mask = not self.mask.all()
        self.r = self.masked(rows_last(torch.stack([mdp.r for mdp in self.models])))
        self.gamma = self.rho.new_tensor([mdp.gamma for mdp in self.models])
        self.tau = self.setting("tau")
        self.eta = self.setting("eta")
        starts = [grid.starts[run["model"], run["seed"]] for run in self.runs]
        self.first_theta = torch.stack([start.theta for start in starts])
        features = [start.features for start in starts if start.features is not None]
        self.features = torch.stack(features) if features else None
        # The metrics leave out the pairs that no policy plays.
        counted = self.mask & self.reachable.unsqueeze(-1)
        self._counted = None if counted.all() else rows_last(counted)

    def setting(self, name: str) -> Tensor:
        return self.rho.new_tensor([run[name] for run in self.runs])

    @cached_property
    def shared(self) -> dict[str, Any]:
        """γ and τ for the core. A value that all runs share is a number, which is quicker."""
        settings = {"gamma": self.gamma, "tau": self.tau}
        return {key: x[0].item() if (x == x[0]).all() else x for key, x in settings.items()}

    def masked(self, table: Tensor) -> Tensor:
        return torch.where(self.mask, table, -math.inf) if self.has_mask else table

    def log_pi(self, theta: Tensor) -> Tensor:
        """Return the policies of these parameters, eq. (7)."""
        logits = theta if self.features is None else times(self.features, theta.unsqueeze(-2))
        return fn.log_softmax(self.masked(rows_last(logits)))

    def largest(self, table: Tensor) -> Tensor:
        """Return each run's max norm of a table, over the allowed actions of reachable states."""
        table = table if self._counted is None else torch.where(self._counted, table, 0.0)
        return table.abs().amax(-1).amax(-1)

    def generator(self, seed: int, step: int) -> torch.Generator:
        """Return the generator that `train` gives a run of this seed after so many steps."""
        return torch.Generator(self.P.device).manual_seed(seed_of_step(seed, step))


class Iterates:
    """The present policies of a batch, with their soft values, eqs. (6) and (11)."""

    def __init__(self, batch: Batch, theta: Tensor, log_pi: Tensor) -> None:
        gamma = batch.shared["gamma"]
        self.theta = theta
        self.log_pi = log_pi
        self.pi = probabilities(log_pi)
        solver = batch.kernel.solver(self.pi, gamma)
        self.v = fn.state_values(solver, batch.r, log_pi, tau=batch.shared["tau"])
        self.q = fn.action_values(batch.kernel, batch.r, self.v, gamma=gamma)
        self.visitation = fn.visitation(solver, batch.rho, gamma=gamma)


def _dense(mdp: MDP) -> Tensor:
    return mdp.P.to_dense().view(mdp.n_states, mdp.n_actions, mdp.n_states)
