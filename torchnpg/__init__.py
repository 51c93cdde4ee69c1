"""Entropy-regularized natural policy gradient with an explicit Fisher matrix.

Equation and theorem numbers are those of Cen, Cheng, Chen, Wei and Chi, "Fast Global Convergence
of Natural Policy Gradient Methods with Entropy Regularization", Operations Research 70(4), 2022,
in its arXiv version (2007.06558), appendices included.

The names in `__all__` are the public interface. Every other path in the package is private.
"""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING

from torchnpg._lazy import export as _export
from torchnpg._legacy.modules import answer_for_moved_modules as _answer_for_moved_modules

if TYPE_CHECKING:
    from torchnpg import (
        command as command,
        functional as functional,
        lqr as lqr,
        theory as theory,
        tracking as tracking,
    )
    from torchnpg._errors import TheoryWarning as TheoryWarning
    from torchnpg.command.stored import load_policy as load_policy
    from torchnpg.fisher_matrix.base import Fisher as Fisher
    from torchnpg.fisher_matrix.forms import fisher as fisher, module_fisher as module_fisher
    from torchnpg.fisher_matrix.natural import (
        natural_gradient as natural_gradient,
        policy_gradient as policy_gradient,
    )
    from torchnpg.fisher_matrix.solvers.plain import conjugate_gradient as conjugate_gradient
    from torchnpg.fisher_matrix.solvers.result import CGResult as CGResult
    from torchnpg.functional.errors import (
        ConvergenceError as ConvergenceError,
        ConvergenceWarning as ConvergenceWarning,
    )
    from torchnpg.mdp import problems as problems
    from torchnpg.mdp.gym import from_gymnasium as from_gymnasium
    from torchnpg.mdp.layouts import (
        from_mdptoolbox as from_mdptoolbox,
        from_quantecon as from_quantecon,
    )
    from torchnpg.mdp.load import load_mdp as load_mdp
    from torchnpg.mdp.model import MDP as MDP, Grid as Grid
    from torchnpg.mdp.policy_file import read_policy as read_policy
    from torchnpg.optimizers import critics as critics
    from torchnpg.optimizers.base import PolicyOptimizer as PolicyOptimizer, Step as Step
    from torchnpg.optimizers.baselines import (
        ClosedFormNPG as ClosedFormNPG,
        ConservativePolicyIteration as ConservativePolicyIteration,
        PolicyGradient as PolicyGradient,
        SoftPolicyIteration as SoftPolicyIteration,
        SoftValueIteration as SoftValueIteration,
    )
    from torchnpg.optimizers.npg import NPG as NPG
    from torchnpg.optimizers.own_loop import (
        NaturalGradient as NaturalGradient,
        NaturalGradientStep as NaturalGradientStep,
    )
    from torchnpg.optimizers.ppo import PPO as PPO
    from torchnpg.optimizers.projection import Projection as Projection, project as project
    from torchnpg.optimizers.updates import (
        closed_form_update as closed_form_update,
        cpi_update as cpi_update,
        spi_update as spi_update,
    )
    from torchnpg.policies import features as features
    from torchnpg.policies.families import Family as Family, Head as Head
    from torchnpg.policies.language_model import (
        LanguageModelPolicy as LanguageModelPolicy,
        transformer_policy as transformer_policy,
    )
    from torchnpg.policies.neural import NeuralPolicy as NeuralPolicy, mlp_policy as mlp_policy
    from torchnpg.policies.softmax import (
        LogLinearPolicy as LogLinearPolicy,
        Policy as Policy,
        TabularPolicy as TabularPolicy,
    )
    from torchnpg.sampling import rules as rules
    from torchnpg.sampling.agent import SampledNPG as SampledNPG
    from torchnpg.sampling.audit import Audit as Audit, audit as audit
    from torchnpg.sampling.environments.sources import to_gymnasium as to_gymnasium
    from torchnpg.sampling.step import SampledStep as SampledStep
    from torchnpg.studies.result import Study as Study, load_study as load_study
    from torchnpg.studies.run import study as study
    from torchnpg.temperature.bias import (
        action_gap as action_gap,
        largest_tau as largest_tau,
        regularization_loss as regularization_loss,
    )
    from torchnpg.temperature.schedules import Anneal as Anneal, AnnealEta as AnnealEta
    from torchnpg.temperature.target import (
        epsilon_optimal as epsilon_optimal,
        tau_for_epsilon as tau_for_epsilon,
    )
    from torchnpg.tracking.comparison import Comparison as Comparison, compare as compare
    from torchnpg.tracking.loop import train as train
    from torchnpg.tracking.recorder import Recorder as Recorder
    from torchnpg.tracking.run import Run as Run, load_run as load_run
    from torchnpg.values.bellman import soft_bellman as soft_bellman
    from torchnpg.values.evaluation import Evaluation as Evaluation
    from torchnpg.values.objective import evaluate as evaluate
    from torchnpg.values.optimal import Solution as Solution, solve as solve

__version__ = _version("torchnpg")
_answer_for_moved_modules()

__all__ = _export(
    __name__,
    {
        "torchnpg._errors": ["TheoryWarning"],
        "torchnpg.command": ["command"],
        "torchnpg.command.stored": ["load_policy"],
        "torchnpg.fisher_matrix.base": ["Fisher"],
        "torchnpg.fisher_matrix.forms": ["fisher", "module_fisher"],
        "torchnpg.fisher_matrix.natural": ["natural_gradient", "policy_gradient"],
        "torchnpg.fisher_matrix.solvers.plain": ["conjugate_gradient"],
        "torchnpg.fisher_matrix.solvers.result": ["CGResult"],
        "torchnpg.functional": ["functional"],
        "torchnpg.functional.errors": ["ConvergenceError", "ConvergenceWarning"],
        "torchnpg.lqr": ["lqr"],
        "torchnpg.mdp.gym": ["from_gymnasium"],
        "torchnpg.mdp.layouts": ["from_mdptoolbox", "from_quantecon"],
        "torchnpg.mdp.load": ["load_mdp"],
        "torchnpg.mdp.model": ["MDP", "Grid"],
        "torchnpg.mdp.policy_file": ["read_policy"],
        "torchnpg.mdp.problems": ["problems"],
        "torchnpg.optimizers.base": ["PolicyOptimizer", "Step"],
        "torchnpg.optimizers.baselines": [
            "ClosedFormNPG",
            "ConservativePolicyIteration",
            "PolicyGradient",
            "SoftPolicyIteration",
            "SoftValueIteration",
        ],
        "torchnpg.optimizers.critics": ["critics"],
        "torchnpg.optimizers.npg": ["NPG"],
        "torchnpg.optimizers.own_loop": ["NaturalGradient", "NaturalGradientStep"],
        "torchnpg.optimizers.ppo": ["PPO"],
        "torchnpg.optimizers.projection": ["Projection", "project"],
        "torchnpg.optimizers.updates": ["closed_form_update", "cpi_update", "spi_update"],
        "torchnpg.policies.families": ["Family", "Head"],
        "torchnpg.policies.features": ["features"],
        "torchnpg.policies.language_model": ["LanguageModelPolicy", "transformer_policy"],
        "torchnpg.policies.neural": ["NeuralPolicy", "mlp_policy"],
        "torchnpg.policies.softmax": ["LogLinearPolicy", "Policy", "TabularPolicy"],
        "torchnpg.sampling.agent": ["SampledNPG"],
        "torchnpg.sampling.audit": ["Audit", "audit"],
        "torchnpg.sampling.environments.sources": ["to_gymnasium"],
        "torchnpg.sampling.rules": ["rules"],
        "torchnpg.sampling.step": ["SampledStep"],
        "torchnpg.studies.result": ["Study", "load_study"],
        "torchnpg.studies.run": ["study"],
        "torchnpg.temperature.bias": ["action_gap", "largest_tau", "regularization_loss"],
        "torchnpg.temperature.schedules": ["Anneal", "AnnealEta"],
        "torchnpg.temperature.target": ["epsilon_optimal", "tau_for_epsilon"],
        "torchnpg.theory": ["theory"],
        "torchnpg.tracking": ["tracking"],
        "torchnpg.tracking.comparison": ["Comparison", "compare"],
        "torchnpg.tracking.loop": ["train"],
        "torchnpg.tracking.recorder": ["Recorder"],
        "torchnpg.tracking.run": ["Run", "load_run"],
        "torchnpg.values.bellman": ["soft_bellman"],
        "torchnpg.values.evaluation": ["Evaluation"],
        "torchnpg.values.objective": ["evaluate"],
        "torchnpg.values.optimal": ["Solution", "solve"],
    },
)
