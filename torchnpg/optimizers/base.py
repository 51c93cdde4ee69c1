"""The base of every exact algorithm: a `torch.optim.Optimizer` that evaluates its own policy.

A step evaluates the policy exactly (`evaluate`), asks the critic for its estimate Q̂, and passes
both to the subclass's `update`, which changes θ. `PolicyOptimizer._step` does this.
"""

import copy
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

import torchnpg._inputs.checks as check
import torchnpg._legacy.formats as legacy
import torchnpg._legacy.rules as old_rules
import torchnpg.optimizers.attributes as attributes
from torchnpg._runtime.modes import untracked
from torchnpg._runtime.random import generator_for
from torchnpg._runtime.undo import assign, undone_on_failure
from torchnpg.fisher_matrix.base import Fisher
from torchnpg.fisher_matrix.jacobians import TableLogits, flatten, logits_of, unflatten
from torchnpg.fisher_matrix.solvers.result import CGResult, SolveOptions
from torchnpg.mdp.model import MDP
from torchnpg.optimizers.copies import ModelCopy, for_a_user
from torchnpg.optimizers.critics import Critic, Estimate, Exact
from torchnpg.policies.softmax import Policy, TabularPolicy, is_stock, log_policy, trainable
from torchnpg.values.evaluation import Evaluation
from torchnpg.values.objective import Objective

Class = TypeVar("Class", bound=type)

# A log π below this counts as −inf, since the squares in the next step's norms would overflow.
LEAST_LOG_PI = -1e100


@dataclass(frozen=True)
class Origin:
    """The state before a step: the policy's evaluation, `rule()`, the flat θ, η and the model.

    With a reference, the evaluation is that of the problem with the reward r + τ log π_ref.
    """

    evaluation: Evaluation
    rule: dict[str, Any]
    theta: Tensor | None = None
    eta: float | None = None
    objective: Objective | None = None


@dataclass(frozen=True)
class SolvedSystem:
    """The system that an NPG step solved, (F + damping·I) w = Σ ν ψ·target.

    `NPG.direction` defines ν, ψ and the target.
    """

    target: Tensor
    settings: SolveOptions
    q: Tensor  # the Q̂ that the target was made from; with a reference, it includes τ log π_ref


@dataclass(frozen=True)
class Step:
    """What one `step()` did.

    Attributes:
        estimate: the critic's Q̂ that it used.
        fisher, cg: NPG's Fisher matrix, and the solve that gave its direction.
        size: NPG's multiple of that direction: η, less in a trust region, and 0 if rejected.
        backtracks: how often the trust region halved it.
        origin, system: what a `Recorder` needs to check the step afterwards.
    """

    estimate: Estimate | None = None
    fisher: Fisher | None = None
    cg: CGResult | None = None
    size: float | None = None
    backtracks: int = 0
    rejected: bool = False
    origin: Origin | None = None
    system: SolvedSystem | None = None

    def __repr__(self) -> str:
        details = [f"from V(rho)={self.origin.evaluation.value:.10g}"] if self.origin else []
        if self.size is not None:
            details.append("rejected" if self.rejected else f"size {self.size:.4g}")
        if self.backtracks:
            details.append(f"{self.backtracks} backtracks")
        if self.cg and self.fisher:
            details.append(
                f"F {self.fisher.form}; {self.cg.solver}: {self.cg.status} after "
                f"{self.cg.iterations} iterations, residual {self.cg.residual:.1e}"
            )
        return f"Step({', '.join(details)})"


BUILT_IN: set[type] = set()


def built_in(kind: Class) -> Class:
    """Mark one of our own optimizers. An `update` from any other class is a user's own rule."""
    BUILT_IN.add(kind)
    return kind


@built_in
class PolicyOptimizer(torch.optim.Optimizer):
    """The base of the algorithms that maximise V_τ(ρ) in a known model.

    It computes its own gradients, so there is no `backward()` to call. A subclass writes `update`,
    which changes the policy by `move` or `set_log_pi`, and may keep tensors in `self.state`. As in
    torch's optimizers, it runs with autograd off. Put `@torch.enable_grad()` on it to turn that on.

    Hyperparameters live in `param_groups[0]`, with η as "lr", so schedulers and `state_dict` work.
    Random draws depend on the seed and the step count alone. θ is whichever parameters require a
    gradient at the time of a step.

    `tau`, `eta` and `mdp` may be changed between steps. A rule that maximises something else than
    V_τ(ρ) says so in `own_objective`, and may measure itself in `own_metrics`.

    With a `reference`, as for `evaluate`, `update` and the critic see the shaped problem, whose
    reward is r + τ log π_ref. Actions that the reference rules out are masked in the policy.
    """

    # torch wraps these to hide them from its compiler, and imports the compiler to do so. That
    # takes two seconds, which is longer than a small run.
    state_dict = inspect.unwrap(torch.optim.Optimizer.state_dict)

    # A step may change these attributes without a warning, because a resumed run restores them.
    _restored_attributes: tuple[str, ...] = ("state", "param_groups", "policy")
    _model: ModelCopy | None = None

    # What a rule maximises, in a few words, if that is not V_τ(ρ). Its run then logs no error.
    own_objective: str | None = None

    def __init__(
        self,
        policy: nn.Module,
        mdp: MDP,
        *,
        tau: float,
        critic: Critic | None = None,
        seed: int = 0,
        reference: Any = None,
        **hyperparameters: Any,
    ) -> None:
        if not isinstance(mdp, MDP):
            raise ValueError(f"the arguments are (policy, mdp), but mdp is a {type(mdp).__name__}")
        self._follow(mdp, reference)
        if reference is not None and isinstance(policy, Policy):
            check.require_shape(policy.mask, tuple(mdp.mask.shape), "the policy", "[S, A]")
            policy.mask = policy.mask & self._objective.mdp.mask
        log_policy(self._objective.mdp, policy, allow_zeros=self.is_custom())
        shared = {"tau": check.nonnegative(tau, "tau"), "seed": check.integer(seed, "seed", 0)}
        super().__init__(trainable(policy), {**shared, "steps": 0, **hyperparameters})
        self.policy = policy
        self.mdp = mdp
        self.critic = critic or Exact()
        self._evaluation: Evaluation | None = None

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError(
                f"{type(self).__name__} takes no further parameter groups: one Fisher matrix and "
                "one step size serve the whole policy. Unfreeze a layer with requires_grad_()"
            )
        inspect.unwrap(torch.optim.Optimizer.add_param_group)(self, param_group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a `state_dict`. A custom subclass's `state` keeps its saved dtypes."""
        inspect.unwrap(torch.optim.Optimizer.load_state_dict)(self, state_dict)
        group = self.param_groups[0]
        if self.is_custom():  # torch has cast the state to the parameters' dtype, so undo that.
            indices = state_dict["param_groups"][0]["params"]
            for index, p in zip(indices, group["params"], strict=True):
                if index in state_dict["state"]:
                    self.state[p] = _copied(state_dict["state"][index])
        if group.get("unsaved"):
            warnings.warn(
                f"{type(self).__name__} changes self.{group['unsaved'][0]} at its steps, which no "
                "checkpoint holds, so it starts anew. Keep it in self.state",
                stacklevel=2,
            )

    @property
    def objective(self) -> Objective:
        """The present model with any reference. It is another object once the model has changed."""
        if not (self._model and self._model.is_of(self.mdp)):
            self._follow(self.mdp, self._objective.reference)
        return self._objective

    def _follow(self, mdp: MDP, reference: Any) -> None:
        model = ModelCopy(mdp, self._model)
        self._objective = Objective(model.mdp, reference)
        self._model = model

    @property
    def tau(self) -> float:
        """The temperature τ. Set it between steps to anneal it."""
        return check.nonnegative(self.param_groups[0]["tau"], "tau")

    @tau.setter
    def tau(self, value: float) -> None:
        self.param_groups[0]["tau"] = check.nonnegative(value, "tau")

    @property
    def eta(self) -> float | None:
        """The step size η, if the algorithm has one. It may be 0, since schedulers reach that."""
        group = self.param_groups[0]
        eta = group.get("lr", group.get("eta"))
        return None if eta is None else check.nonnegative(eta, "the step size, lr,")

    @eta.setter
    def eta(self, value: float) -> None:
        group = self.param_groups[0]
        if self.eta is None and not self.is_custom():
            raise ValueError(f"{type(self).__name__} has no step size to set")
        key = "eta" if "eta" in group and "lr" not in group else "lr"
        group[key] = check.nonnegative(value, "eta")

    def update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        """Change the parameters, given the policy's exact evaluation and the critic's Q̂.

        A user's rule gets copies of both, so it may change them in place.
        """
        raise NotImplementedError

    def own_metrics(self, evaluation: Evaluation) -> Mapping[str, Any]:
        """Return numbers about the evaluated policy. A run logs each as "rule/<its key>"."""
        return {}

    def rule(self) -> dict[str, Any]:
        """Return the arguments of `theory.Trace` that say which of the paper's updates this is."""
        reference = self._objective.reference
        return self._rule() | ({} if reference is None else {"reference": reference})

    def _rule(self) -> dict[str, Any]:
        """Return the arguments of `rule` that depend on the algorithm, such as η or β."""
        return {}

    def is_custom(self) -> bool:
        """Return whether a subclass from outside this package decides where a step goes."""
        return self._overrides("update")

    @classmethod
    @functools.cache
    def _overrides(cls, method: str) -> bool:
        """Return whether the class that defines `method` is a user's."""
        owner = next(kind for kind in cls.__mro__ if method in vars(kind))
        return owner not in BUILT_IN

    @untracked
    def evaluate(self) -> Evaluation:
        """Return the exact evaluation of the current policy. The next step reuses it."""
        objective = self.objective
        tau = self.tau
        last = self._evaluation
        log_pi = log_policy(objective.mdp, self.policy, allow_zeros=self.is_custom())
        if last and last.tau == tau and last.mdp is objective.mdp and last.log_pi.equal(log_pi):
            return last
        self._evaluation = objective.evaluation(log_pi, tau)
        return self._evaluation

    def step(self, closure: Callable[[], Any] | None = None) -> Step:  # type: ignore[override]
        """Take one step. If it fails, or would not be finite, the parameters stay as they were."""
        if closure is not None:
            closure()
        return self._step()

    @untracked
    def _step(self) -> Step:
        """Evaluate the policy, get Q̂ from the critic, and call `update`, undoing it on failure."""
        group = self.param_groups[0]
        group["params"] = trainable(self.policy)  # Layers may have been frozen or unfrozen.
        eta = self.eta
        evaluation = self.evaluate().shaped  # With a reference, its reward is r + τ log π_ref.
        objective = self._objective
        generator = generator_for(self.mdp.device, group["seed"], group["steps"])
        estimate = Estimate(evaluation.q)  # Reading Q solves for V, eq. (11).
        if type(self.critic) is not Exact:
            estimate = self._estimate(evaluation, generator)

        update = self._custom_update if self.is_custom() else self.update
        with undone_on_failure(group["params"], self._snapshot()) as old_parameters:
            step = update(evaluation, estimate.q, generator)
            if not self._is_finite():
                raise _not_finite(group["steps"] + 1)
        group["steps"] += 1
        if self.is_custom():
            eta = self.eta  # The rule may have chosen its own.

        if objective.reference is not None:
            estimate = replace(estimate, q=objective.usual_q(estimate.q, evaluation.tau))
        origin = Origin(evaluation, self.rule(), flatten(old_parameters).double(), eta, objective)
        return replace(step, estimate=estimate, origin=origin)

    def _snapshot(self) -> Callable[[], None]:
        """Return a function that puts back `state` and the attributes as they are now."""
        old_attributes = dict(vars(self))
        old_state = {key: _copied(value) for key, value in self.state.items()}

        def restore() -> None:
            vars(self).clear()
            vars(self).update(old_attributes)
            self.state.clear()
            self.state.update({key: _copied(value) for key, value in old_state.items()})

        return restore

    def _custom_update(self, evaluation: Evaluation, q: Tensor, generator: torch.Generator) -> Step:
        """Call a user's `update`, and note which of its attributes no checkpoint would hold."""
        group = self.param_groups[0]

        def digests() -> dict[str, Any]:
            return attributes.digests(self, self._restored_attributes, self.policy.parameters())

        def update() -> Step:
            with undone_on_failure(group["params"], self._snapshot()):
                self._evaluation = for_a_user(kept)  # `evaluate` gives the rule its own copy too.
                copied = self._evaluation.shaped
                own_q = copied.q if q is evaluation.q else q.clone()
                return _checked_step(self, self.update(copied, own_q, generator))

        kept = self._evaluation or evaluation
        before = digests()
        step = old_rules.with_autograd_if_needed(update, self, generator)
        self._evaluation = kept
        changed = attributes.changed(before, digests())
        group["unsaved"] = sorted({*group.get("unsaved", ()), *changed})
        return step

    def _error_bounds(self) -> dict[str, Any]:
        """Return the entries of `rule` that say how exact the steps are.

        "delta" is the error δ of Q̂ in eq. (26), or how `theory.Trace` should measure it. "eps" is
        the machine epsilon of the least precise parameter.
        """
        if self.is_custom():
            return {"delta": "effective"} if self.eta else {"beta": None}
        eps = max(torch.finfo(p.dtype).eps for p in self.param_groups[0]["params"])
        return {"delta": 0.0 if self.critic == Exact() else "critic", "eps": eps}

    def __getstate__(self) -> dict[str, Any]:
        names = ("policy", "mdp", "critic", "_objective")
        kept = {name: getattr(self, name) for name in names}
        return super().__getstate__() | kept | {"_evaluation": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        legacy.upgrade_optimizer(self, Objective)

    def _estimate(self, evaluation: Evaluation, generator: torch.Generator) -> Estimate:
        """Return the critic's Q̂, checked for its shape and finiteness, with -inf where masked."""
        estimate = self.critic(for_a_user(evaluation), generator)
        if not hasattr(estimate, "q"):
            raise ValueError(f"a critic must return critics.Estimate(q), got {type(estimate)}")
        q = check.as_tensor(estimate.q, "the critic's q", self.mdp.device)
        check.require_shape(q, tuple(evaluation.q.shape), "the critic's q", "[S, A]")
        check.require_finite(q.masked_fill(~self.objective.mdp.mask, 0), "the critic's q")
        return replace(estimate, q=torch.where(self.objective.mdp.mask, q, evaluation.q))

    @torch.no_grad()
    def move(self, change: Tensor) -> None:
        """Add `change` to θ. It is flat, over the trainable parameters in `parameters()` order."""
        parameters = self.param_groups[0]["params"]
        increments = unflatten(change.reshape(-1), parameters)
        for parameter, increment in zip(parameters, increments, strict=True):
            parameter.add_(increment)

    @torch.no_grad()
    def set_log_pi(self, log_pi: Tensor) -> None:
        """Make `log_pi` [S, A] the logits of a tabular policy. A probability of 0 is -inf."""
        self._require_table()
        mask = self._objective.mdp.mask
        log_pi = check.as_tensor(log_pi, "log_pi", mask.device)
        if log_pi.shape not in (mask.shape, mask.shape[1:], (1, mask.shape[1]), ()):
            check.require_shape(log_pi, tuple(mask.shape), "log_pi", "[S, A]")
        logits = torch.where(mask, log_pi, 0.0)
        if self.is_custom():
            check.refuse_probabilities(logits, "the table given to set_log_pi")
        assign(self.param_groups[0]["params"], [logits])

    def _require_table(self) -> None:
        if isinstance(logits_of(self.policy, self.objective.mdp.mask), TableLogits):
            return
        kind = type(self.policy).__name__
        if isinstance(self.policy, TabularPolicy):
            kind += " whose hook or method changes it"
        raise ValueError(
            f"{type(self).__name__} updates a table, so it needs a plain tabular policy, "
            f"not a {kind}. Use policy=tabular, or algo=npg"
        )

    def _is_finite(self) -> bool:
        """Return whether θ still gives a valid policy, with no log π below `LEAST_LOG_PI`."""
        if self.is_custom():  # A custom update may set a probability to exactly 0.
            log_pi = self.policy()
            is_valid = (log_pi > LEAST_LOG_PI) | (log_pi == -math.inf)
            return bool(is_valid.all() and log_pi.isfinite().any(1).all())
        magnitudes = [p.abs().max().item() for p in self.param_groups[0]["params"] if p.numel()]
        if not all(magnitude < math.inf for magnitude in magnitudes):
            return False
        is_table = type(self.policy) is TabularPolicy and is_stock(self.policy)
        if is_table and 4 * magnitudes[0] < -LEAST_LOG_PI:
            return True  # log π ≥ −2·max|θ| − log A
        return torch.equal(self.policy() > LEAST_LOG_PI, self._objective.mdp.mask)


def _checked_step(rule: PolicyOptimizer, result: Any) -> Step:
    """Return what a user's `update` has returned as a `Step`. Any false value stands for None."""
    if isinstance(result, Step):
        return result
    if hasattr(result, "shape") or result:
        raise ValueError(
            f"{type(rule).__name__}.update must return None or a Step, not a "
            f"{type(result).__name__}. It changes the policy by self.set_log_pi or self.move, and "
            "own_metrics gives numbers to log"
        )
    return Step()


def _not_finite(step: int) -> ValueError:
    return ValueError(
        f"step {step} gives a non-finite policy, or a log pi below {LEAST_LOG_PI:g}, so it was "
        "not taken. Lower eta, or with NPG set damping or max_kl"
    )


def _copied(value: Any) -> Any:
    """Return a deep copy of an entry of `state`, whose tensors may have an autograd history."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    try:
        return copy.deepcopy(value)
    except (TypeError, RuntimeError):
        return value
