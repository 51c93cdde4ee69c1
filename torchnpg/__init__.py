"""Entropy-regularized natural policy gradient with an explicit Fisher matrix.

Equation and theorem numbers are those of Cen, Cheng, Chen, Wei and Chi, "Fast Global Convergence
of Natural Policy Gradient Methods with Entropy Regularization", Operations Research 70(4), 2022,
in its arXiv version (2007.06558), appendices included.

The names in `__all__` are the public interface. Every other path in the package is private.
"""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING

from torchnpg._lazy import export as _export

if TYPE_CHECKING:
    from torchnpg import command, lqr, theory, tracking
    from torchnpg._errors import ConvergenceError, ConvergenceWarning, TheoryWarning
    from torchnpg.algorithms import critics
    from torchnpg.algorithms.baselines import (
        ClosedFormNPG,
        ConservativePolicyIteration,
        PolicyGradient,
        SoftPolicyIteration,
        SoftValueIteration,
    )
    from torchnpg.algorithms.bias import action_gap, largest_tau, regularization_loss
    from torchnpg.algorithms.npg import NPG
    from torchnpg.algorithms.optimizer import PolicyOptimizer, Step
    from torchnpg.algorithms.ppo import PPO
    from torchnpg.algorithms.projection import Projection, project
    from torchnpg.algorithms.schedules import Anneal
    from torchnpg.algorithms.target import epsilon_optimal, tau_for_epsilon
    from torchnpg.algorithms.updates import closed_form_update, cpi_update, spi_update
    from torchnpg.command.stored import load_policy
    from torchnpg.fisher.base import Fisher
    from torchnpg.fisher.forms import fisher, module_fisher
    from torchnpg.fisher.natural import natural_gradient, policy_gradient
    from torchnpg.fisher.solvers.cg import CGResult, conjugate_gradient
    from torchnpg.mdp import problems
    from torchnpg.mdp.gym import from_gymnasium
    from torchnpg.mdp.layouts import from_mdptoolbox, from_quantecon
    from torchnpg.mdp.load import load_mdp
    from torchnpg.mdp.model import MDP, Grid
    from torchnpg.mdp.policy_file import read_policy
    from torchnpg.optim import NaturalGradient, NaturalGradientStep
    from torchnpg.policies import features
    from torchnpg.policies.families import Family, Head
    from torchnpg.policies.language_model import LanguageModelPolicy, transformer_policy
    from torchnpg.policies.neural import NeuralPolicy, mlp_policy
    from torchnpg.policies.softmax import LogLinearPolicy, Policy, TabularPolicy
    from torchnpg.sampling import rules
    from torchnpg.sampling.agent import SampledNPG
    from torchnpg.sampling.audit import Audit, audit
    from torchnpg.sampling.environments.sources import to_gymnasium
    from torchnpg.sampling.step import SampledStep
    from torchnpg.tracking.comparison import Comparison, compare
    from torchnpg.tracking.loop import train
    from torchnpg.tracking.recorder import Recorder
    from torchnpg.tracking.run import Run, load_run
    from torchnpg.values.bellman import soft_bellman
    from torchnpg.values.evaluation import Evaluation
    from torchnpg.values.objective import evaluate
    from torchnpg.values.optimal import Solution, solve

__version__ = _version("torchnpg")

__all__ = [
    "MDP",
    "NPG",
    "PPO",
    "Anneal",
    "Audit",
    "CGResult",
    "ClosedFormNPG",
    "Comparison",
    "ConservativePolicyIteration",
    "ConvergenceError",
    "ConvergenceWarning",
    "Evaluation",
    "Family",
    "Fisher",
    "Grid",
    "Head",
    "LanguageModelPolicy",
    "LogLinearPolicy",
    "NaturalGradient",
    "NaturalGradientStep",
    "NeuralPolicy",
    "Policy",
    "PolicyGradient",
    "PolicyOptimizer",
    "Projection",
    "Recorder",
    "Run",
    "SampledNPG",
    "SampledStep",
    "SoftPolicyIteration",
    "SoftValueIteration",
    "Solution",
    "Step",
    "TabularPolicy",
    "TheoryWarning",
    "action_gap",
    "audit",
    "closed_form_update",
    "command",
    "compare",
    "conjugate_gradient",
    "cpi_update",
    "critics",
    "epsilon_optimal",
    "evaluate",
    "features",
    "fisher",
    "from_gymnasium",
    "from_mdptoolbox",
    "from_quantecon",
    "largest_tau",
    "load_mdp",
    "load_policy",
    "load_run",
    "lqr",
    "mlp_policy",
    "module_fisher",
    "natural_gradient",
    "policy_gradient",
    "problems",
    "project",
    "read_policy",
    "regularization_loss",
    "rules",
    "soft_bellman",
    "solve",
    "spi_update",
    "tau_for_epsilon",
    "theory",
    "to_gymnasium",
    "tracking",
    "train",
    "transformer_policy",
]

_export(
    __name__,
    {
        "_errors": "ConvergenceError ConvergenceWarning TheoryWarning",
        "algorithms.baselines": (
            "ClosedFormNPG ConservativePolicyIteration PolicyGradient SoftPolicyIteration "
            "SoftValueIteration"
        ),
        "algorithms.bias": "action_gap largest_tau regularization_loss",
        "algorithms.critics": "critics",
        "algorithms.npg": "NPG",
        "algorithms.optimizer": "PolicyOptimizer Step",
        "algorithms.ppo": "PPO",
        "optim": "NaturalGradient NaturalGradientStep",
        "tracking.comparison": "Comparison compare",
        "algorithms.projection": "Projection project",
        "algorithms.schedules": "Anneal",
        "algorithms.target": "epsilon_optimal tau_for_epsilon",
        "algorithms.updates": "closed_form_update cpi_update spi_update",
        "command": "command",
        "command.stored": "load_policy",
        "fisher.base": "Fisher",
        "fisher.forms": "fisher module_fisher",
        "fisher.natural": "natural_gradient policy_gradient",
        "fisher.solvers.cg": "CGResult conjugate_gradient",
        "lqr": "lqr",
        "mdp.gym": "from_gymnasium",
        "mdp.layouts": "from_mdptoolbox from_quantecon",
        "mdp.load": "load_mdp",
        "mdp.model": "Grid MDP",
        "mdp.policy_file": "read_policy",
        "mdp.problems": "problems",
        "policies.families": "Family Head",
        "policies.features": "features",
        "policies.language_model": "LanguageModelPolicy transformer_policy",
        "policies.neural": "NeuralPolicy mlp_policy",
        "policies.softmax": "LogLinearPolicy Policy TabularPolicy",
        "sampling.agent": "SampledNPG",
        "sampling.rules": "rules",
        "sampling.step": "SampledStep",
        "sampling.audit": "Audit audit",
        "sampling.environments.sources": "to_gymnasium",
        "theory": "theory",
        "tracking": "tracking",
        "tracking.loop": "train",
        "tracking.recorder": "Recorder",
        "tracking.run": "Run load_run",
        "values.bellman": "soft_bellman",
        "values.evaluation": "Evaluation",
        "values.objective": "evaluate",
        "values.optimal": "Solution solve",
    },
)
