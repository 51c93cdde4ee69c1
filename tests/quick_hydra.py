"""Caches around Hydra, whose own work would be most of the time of a small command.

The tests that start the installed command run without them.
"""

import copy
import pickle
from functools import cache

from hydra._internal import config_loader_impl, config_repository, defaults_list
from omegaconf import DictConfig, grammar_parser

from torchnpg.command import cli


def packaged_sources(repository):
    """Return a key for the places that configs come from, or None if a test may write to one."""
    sources = tuple(source.full_path() for source in repository.get_sources())
    return None if any(source.startswith("file:") for source in sources) else sources


def speed_up(patch):
    repository, loader = config_repository.ConfigRepository, config_loader_impl.ConfigLoaderImpl
    load, compose = repository.load_config, loader._compose_config_from_defaults_list
    deep_copy, loaded, composed = DictConfig.__deepcopy__, {}, {}

    def load_once(self, config_path):
        key = packaged_sources(self), config_path
        if key[0] is None or key not in loaded:
            loaded[key] = load(self, config_path)
        return loaded[key]

    def compose_once(self, defaults, repo):
        key = packaged_sources(repo), tuple((x.config_path, x.package) for x in defaults)
        if key[0] is None or key not in composed:
            composed[key] = pickle.dumps(compose(self, defaults, repo))
        return pickle.loads(composed[key])

    def quick_copy(self, memo):
        is_large_root = self._parent is None and not self._is_none() and "hydra" in self._content
        return pickle.loads(pickle.dumps(self)) if is_large_root else deep_copy(self, memo)

    patch.setattr(repository, "load_config", load_once)
    patch.setattr(repository, "__deepcopy__", lambda self, _: copy.copy(self), raising=False)
    patch.setattr(loader, "_compose_config_from_defaults_list", compose_once)
    patch.setattr(DictConfig, "__deepcopy__", quick_copy)
    # Our lists of defaults have no interpolations, and no test reads Hydra's copy of the config.
    patch.setattr(defaults_list, "_create_interpolation_map", lambda *_, **__: None)
    patch.setattr("hydra.core.utils._save_config", lambda _, __, x: x.mkdir(exist_ok=True))
    patch.setattr(cli, "register", cache(cli.register))
    for user in ("omegaconf.base", "omegaconf._utils"):
        patch.setattr(f"{user}.parse", cache(grammar_parser.parse))
