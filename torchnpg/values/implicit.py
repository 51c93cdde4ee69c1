"""Differentiating a linear solve that autograd cannot follow: an iterative or a sparse one."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchnpg.mdp.transitions import Transitions


class ImplicitSolver(ABC):
    """A `functional.LinearSolver` whose derivatives, of any order, come from further solves."""

    def __init__(self, transitions: Transitions, pi: Tensor, gamma: float) -> None:
        self.transitions = transitions
        self.pi = pi
        self.gamma = gamma

    @abstractmethod
    def solve(self, b: Tensor, transpose: bool) -> Tensor:
        """Return the x for which x = b + γ P_π x, or x = b + γ P_πᵀ x, as a constant."""

    def values(self, reward: Tensor) -> Tensor:
        return self._differentiable(reward, False)

    def visits(self, rho: Tensor) -> Tensor:
        visits = self._differentiable(rho, True)
        return visits - visits.detach().clamp(max=0.0)  # Rounding may leave an entry below 0.

    def _differentiable(self, b: Tensor, transpose: bool) -> Tensor:
        return _Solve.apply(self.pi, self.transitions.probabilities, b, self, transpose)


class _Solve(torch.autograd.Function):
    """The solve as a function of π, P and b. Its backward pass solves the transposed system."""

    @staticmethod
    def forward(
        pi: Tensor, probabilities: Tensor, b: Tensor, solver: ImplicitSolver, transpose: bool
    ) -> Tensor:
        return solver.solve(b.detach(), transpose)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pi, _, _, ctx.solver, ctx.transpose = inputs
        ctx.save_for_backward(pi, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        pi, x = ctx.saved_tensors
        solver = ctx.solver
        transitions = solver.transitions
        adjoint = _Solve.apply(pi, transitions.probabilities, grad, solver, not ctx.transpose)
        visits, values = (x, adjoint) if ctx.transpose else (adjoint, x)
        flow = solver.gamma * visits[:, None]
        by_pi = flow * transitions.expect(values) if ctx.needs_input_grad[0] else None
        by_P = transitions.expect_gradient(flow * pi, values) if ctx.needs_input_grad[1] else None
        return by_pi, by_P, adjoint, None, None
