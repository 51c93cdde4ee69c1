"""A user's rule as an option of `algo`, so that it fits in a sweep: `-m algo=ppo,mine.Rule`."""

import re

from hydra.core.config_store import ConfigStore

from torchnpg.command.instantiate import target_of


def register_rules(arguments: list[str]) -> None:
    """Make an option of each import path under `algo=`. A subclass of `NPG` gets NPG's keys."""
    values = [x.removeprefix("algo=") for x in arguments if x.startswith("algo=")]
    for path in re.findall(r"\w+(?:\.\w+)+", " ".join(values).replace(".yaml", "")):
        # These import torch, which the command does not do before it must.
        from torchnpg.command.learners import importing_from_here
        from torchnpg.optimizers.npg import NPG

        with importing_from_here():
            rule = target_of({"_target_": path})
        is_npg = isinstance(rule, type) and issubclass(rule, NPG)
        node = {"defaults": ["npg", "_self_"] if is_npg else [], "_target_": path}
        ConfigStore.instance().store(group="algo", name=path, node=node)
