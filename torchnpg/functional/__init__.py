"""The paper as pure functions of tensors. The other folders call this one *the core*.

`npg_step` is the whole step. `NPG.step` does not call it, but calls its parts, from
`values/evaluation.py` and `fisher_matrix/solvers/auto.py`.

Read the files in this order, with the paper open:

    softmax.py    the policy, eq. (7)
    values.py     V, Q, the advantage and the visitation, eqs. (6), (11) and (61)
    fisher.py     the scores, F, the gradient and F†∇V, eqs. (14), (90) and (91)
    cg.py         the pseudoinverse, by conjugate gradients
    updates.py    the step of eqs. (13) and (15), and the closed form, eq. (16)
    optimum.py    the soft Bellman operator, eq. (36), and the optimum

`kernel.py` holds the two operations that these need of P, and `shapes.py` checks the arguments.
`batches.py`, `batch_kernel.py` and `chunks.py` make large batches quick, with none of the paper.

There are S states, A actions and K features. P is [..., S, A, S], and r, log π and Q are
[..., S, A]. V, the visitation d and the start distribution ρ are [..., S]. γ, τ and η are numbers,
or tensors [...]. The leading axes broadcast, so one P can serve many policies. An action is
unavailable where its reward is -inf, and log π must be -inf there too.

`evaluate`, `solve`, CG and each update but `spi_update` check their shapes. No function reads a
tensor to check its values, such as γ < 1: `MDP` does that.
"""

from torchnpg.functional.batch_kernel import BatchKernel
from torchnpg.functional.batches import rows_last
from torchnpg.functional.cg import CGSolution, conjugate_gradient
from torchnpg.functional.fisher import (
    fisher_matrix,
    log_linear_natural_gradient,
    log_linear_scores,
    policy_gradient,
    tabular_natural_gradient,
    tabular_scores,
)
from torchnpg.functional.kernel import DenseKernel, Kernel, LinearSolver
from torchnpg.functional.optimum import Optimum, soft_bellman, soft_maximum, solve
from torchnpg.functional.softmax import entropy, kl, log_softmax
from torchnpg.functional.updates import closed_form_update, cpi_update, npg_step, spi_update
from torchnpg.functional.values import (
    Values,
    action_values,
    advantage,
    evaluate,
    soft_reward,
    state_values,
    visitation,
)

__all__ = [
    "BatchKernel",
    "CGSolution",
    "DenseKernel",
    "Kernel",
    "LinearSolver",
    "Optimum",
    "Values",
    "action_values",
    "advantage",
    "closed_form_update",
    "conjugate_gradient",
    "cpi_update",
    "entropy",
    "evaluate",
    "fisher_matrix",
    "kl",
    "log_linear_natural_gradient",
    "log_linear_scores",
    "log_softmax",
    "npg_step",
    "policy_gradient",
    "rows_last",
    "soft_bellman",
    "soft_maximum",
    "soft_reward",
    "solve",
    "spi_update",
    "state_values",
    "tabular_natural_gradient",
    "tabular_scores",
    "visitation",
]
