"""The public `Fisher` class, which adds input checks and the solvers to a form of F."""

import math
from typing import Any

import torch
from torch import Tensor

import torchnpg._inputs.checks as check
from torchnpg._runtime.modes import untracked
from torchnpg.fisher_matrix.operator import Operator
from torchnpg.fisher_matrix.solvers.registry import SolverLike, find_solver
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions
from torchnpg.fisher_matrix.solvers.system import LinearSystem


class Fisher(Operator):
    """The Fisher matrix F at the parameters that it was made from.

    Vectors are flat, over the trainable parameters in `parameters()` order. There are P parameters
    and N states. Each state has K rows of scores, which for a softmax are its A actions.
    """

    solver: SolverLike = "auto"  # `solve` and `fit` use it unless they are given another.

    def __matmul__(self, vector: Any) -> Tensor:
        """Return F v for v [P], or for each column of v [P, k]."""
        vector = check.constant(vector, "the vector", self.pairs.pi.device)
        if vector.ndim == 2:
            return torch.stack([self @ column for column in vector.T], 1)
        check.require_shape(vector, self.shape[:1], "the vector", "[P]")
        return self.times(vector.contiguous())

    def __repr__(self) -> str:
        return f"Fisher({self.form}, {self.shape[0]:,} parameters)"

    def eigenvalues(self) -> Tensor:
        """Return the eigenvalues [P], largest first.

        A value that is lost in the rounding of the largest is returned as 0. For a tabular policy,
        that is the largest in its own block.
        """
        values = self._eigenvalues().sort(descending=True).values[: self.shape[0]]
        return torch.cat([values, values.new_zeros(self.shape[0] - len(values))])

    @property
    def spectrum_cost(self) -> float:
        """About how many multiplications `eigenvalues` takes."""
        return math.inf

    def solve(
        self,
        gradient: Any,
        *,
        damping: float = 0.0,
        tol: float | None = None,
        max_iterations: int | None = None,
        solver: SolverLike | None = None,
    ) -> CGResult:
        """Return (F + damping·I)† g, by default by `conjugate_gradient`.

        If you have the advantages, `fit` is better: a gradient has already lost the rare actions to
        rounding.
        """
        g = check.constant(gradient, "the gradient", self.pairs.pi.device)
        check.require_shape(g, self.shape[:1], "the gradient", "[P]")
        check.require_finite(g, "the gradient")
        options = SolveOptions.checked(damping, tol, max_iterations)
        return self._run(solver, LinearSystem(self, g.contiguous(), options))

    def fit(
        self,
        advantages: Any,
        *,
        damping: float = 0.0,
        tol: float | None = None,
        max_iterations: int | None = None,
        solver: SolverLike | None = None,
        start: Tensor | None = None,
    ) -> CGResult:
        """Return (F + damping·I)† g for the gradient g = E_ν[ψ·advantages], with advantages [N, A].

        It is the least-squares fit of the advantages by the scores. Where the policy is not one
        softmax, they are [N], or per token [N, T], for the `actions` that F was made from. `start`
        is a direction that is probably close, from which a large damped solve begins.
        """
        target = self.checked_target(advantages)
        options = SolveOptions.checked(damping, tol, max_iterations)
        return self._run(solver, LinearSystem(self, target, options, start))

    def checked_target(self, advantages: Any) -> Tensor:
        """Return the advantages of `fit` as a finite float64 table [N, K]."""
        target = check.constant(advantages, "advantages", self.pairs.pi.device)
        if target.ndim == 3 or (target.ndim == 1 and self.pairs.pi.shape[1] == 1):
            target = target.reshape(len(target), -1)
        check.require_shape(target, tuple(self.pairs.pi.shape), "advantages", "[N, A]")
        if not math.isfinite(target.sum()):
            target = torch.where(self.pairs.support, target, 0.0)
            check.require_finite(target, "advantages")
        return target.contiguous()

    @untracked
    def _run(self, solver: SolverLike | None, system: LinearSystem) -> CGResult:
        return find_solver(solver or self.solver).run(system)

    def _eigenvalues(self) -> Tensor:
        return spectrum_of(self.to_dense())


def spectrum_of(gram: Tensor) -> Tensor:
    """Return the eigenvalues of positive semidefinite matrices, with rounding noise set to 0."""
    values = torch.linalg.eigvalsh(gram)
    return values.masked_fill_(values <= values.shape[-1] * check.EPS * values[..., -1:], 0.0)
