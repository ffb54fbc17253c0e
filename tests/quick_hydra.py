"""Hydra reads and merges the project's YAML files once, and not for each of many commands.

Overrides are still parsed and applied each time. A command that names a folder of the user's
configs, or runs in a process of its own, is composed as usual.
"""

import pickle

from hydra._internal import defaults_list
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra

from cvar_torch.cli.location import config_dir

KEPT = {}


def kept(repo, key, make):
    """A copy of what `make` first gave, since Hydra changes what it is given."""
    sources = tuple((source.scheme(), source.path) for source in repo.get_sources())
    if {path for scheme, path in sources if scheme == "file"} != {str(config_dir())}:
        return make()
    if (sources, key) not in KEPT:
        KEPT[sources, key] = pickle.dumps(make())
    return pickle.loads(KEPT[sources, key])


def install(patch):
    load, merge = ConfigRepository.load_config, ConfigLoaderImpl._compose_config_from_defaults_list
    choices = defaults_list._create_interpolation_map

    def load_once(repo, config_path):
        return kept(repo, config_path, lambda: load(repo, config_path))

    def merge_once(loader, defaults, repo):
        key = tuple((each.config_path, each.package, each.primary) for each in defaults)
        return kept(repo, key, lambda: merge(loader, defaults, repo))

    def choices_if_needed(overrides, defaults, *rest):
        needed = any(default.is_interpolation() for default in defaults)
        return choices(overrides, defaults, *rest) if needed else None

    patch.setattr(defaults_list, "_create_interpolation_map", choices_if_needed)
    patch.setattr(ConfigRepository, "load_config", load_once)
    patch.setattr(ConfigLoaderImpl, "_compose_config_from_defaults_list", merge_once)
    # Hydra composes the whole config an extra time just to read hydra.mode, which no test sets.
    patch.setattr(Hydra, "get_mode", lambda *_, **__: None)
