"""The old names of public attributes."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)


def old_names_in(namespace: dict[str, Any]) -> Callable[[str], Any]:
    """Return the `__getattr__` of `torchnpg.tracking`, for its old names."""

    def find(name: str) -> Any:
        if name != "Trainee":
            raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
        return namespace["Learner"]

    return find


def with_recorder_aliases(recorder_class: Class) -> Class:
    """Give `Recorder` its attribute `trainee`."""
    recorder_class.trainee = property(  # type: ignore[attr-defined]
        lambda recorder: recorder.learner, lambda recorder, x: setattr(recorder, "learner", x)
    )
    return recorder_class


def with_agent_aliases(agent_class: Class) -> Class:
    """Give `SampledNPG` its attribute `parts`."""

    def parts(agent: Any) -> SimpleNamespace:
        class Parts(SimpleNamespace):
            def __setattr__(self, name: str, value: Any) -> None:
                if name != "critic":
                    raise AttributeError(f"parts.{name} cannot be replaced: make another agent")
                agent.critic = vars(self)["critic"] = value

        behaviour = agent.behaviour
        return Parts(
            actor=agent.policy,
            critic=agent.critic,
            reference=behaviour.reference,
            source=agent.source,
            settings=agent.options,
            tau=agent.options.tau,
            gamma=agent.gamma,
            batch_size=agent.batch_size,
            horizon=agent.batch_size // agent.options.n_envs,
            behaviour=behaviour,
            seen=behaviour.observations,
            allowed=behaviour.allowed,
            log_pi=behaviour.log_pi,
            log_reference=behaviour.log_reference,
            has_exact_lqr=agent.exact.has_exact_lqr,
            lqr_evaluation=agent.exact.lqr_evaluation,
        )

    agent_class.parts = property(parts)  # type: ignore[attr-defined]
    return agent_class


def with_actor_aliases(actor_class: Class) -> Class:
    """Give the policy of a `SampledNPG` its method `as_released`."""

    def as_released(actor: Any, released: bool = True) -> None:
        """Compute as format version 2 did: in float64, on the first form of inputs that runs."""
        before = vars(actor).setdefault("_settings_before", actor.settings)
        changes = before.unset_among({"precision": "float64", "inputs": "first"})
        actor.configure(replace(before, **changes) if released else before)

    actor_class.as_released = as_released  # type: ignore[attr-defined]
    return actor_class


def with_block_aliases(blocks_class: Class) -> Class:
    """Give what `Fisher.blocks` yields the attributes of its scaled rows. Each scale is now 1."""
    aliases = {
        "log_scale": lambda blocks: 0 * blocks.weights,
        "scale": lambda blocks: blocks.log_scale.exp(),
        "weighted": lambda blocks: (blocks.weights[..., None] * blocks.scores).mT,
    }
    for name, read in aliases.items():
        setattr(blocks_class, name, property(read))
    return blocks_class
