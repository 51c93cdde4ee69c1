"""Everything that knows of earlier releases: upgrades of what they stored, and their names."""

from collections.abc import Callable
from typing import Any


def upgrade_optimizer(optimizer: Any, objective_of: Callable[[Any], Any]) -> None:
    """Complete a `PolicyOptimizer` that was loaded from an older `state_dict` or pickle."""
    group = optimizer.param_groups[0] = optimizer.defaults | optimizer.param_groups[0]
    if "_objective" not in vars(optimizer):
        optimizer._objective = objective_of(optimizer.mdp)
    if "solver" in group and not optimizer._is_users_rule():
        for state in optimizer.state.values():
            if "direction" in state:
                state["warm_start"] = state.pop("direction")
