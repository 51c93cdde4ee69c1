"""The last layer of a policy, which turns a network's bare outputs into a distribution."""

from typing import Any, ClassVar

from torch import Tensor, distributions, nn

HEADS: dict[str, type["Head"]] = {}  # by name


class Head(nn.Module):
    """A module from a network's outputs [N, outputs] to a torch distribution of actions [N, size].

    A subclass writes `forward`. If it has a `name`, `family=name` chooses it. Where the support of
    its distribution is an interval, that interval is mapped onto the bounds of the action space.

    Args:
        log_std: [size], the log of the spread that each entry of the action should start with.

    Attributes:
        outputs: the number of outputs that the network must have.
        log_std: the learned log σ that does not depend on the state, if the head has one.
    """

    name: ClassVar[str]
    log_std: nn.Parameter | None

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            HEADS[cls.name] = cls

    def __init__(self, log_std: Tensor) -> None:
        super().__init__()
        self.outputs = len(log_std)
        self.register_parameter("log_std", None)


class ConstrainedHead(Head):
    """The head of a family that has none of its own.

    Each argument of the distribution gets one output for each entry of the action, which torch
    maps into that argument's constraint.
    """

    def __init__(self, log_std: Tensor, distribution: Any) -> None:
        super().__init__(log_std)
        self.distribution_type = distribution
        self.names = argument_names(distribution)
        self.outputs = len(self.names) * len(log_std)

    def forward(self, outputs: Tensor) -> distributions.Distribution:
        constraints = self.distribution_type.arg_constraints
        arguments = {
            name: distributions.transform_to(constraints[name])(columns)
            for name, columns in zip(self.names, outputs.chunk(len(self.names), 1), strict=True)
        }
        return self.distribution_type(**arguments, validate_args=False)


def argument_names(distribution: Any) -> list[str]:
    """Return the names of a torch distribution's parameters, with logits in the place of probs."""
    constraints = distribution.arg_constraints
    names = list(constraints) if isinstance(constraints, dict) else []
    return [name for name in names if name != "probs" or "logits" not in names]
