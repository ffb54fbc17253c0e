"""The key that a user meant, from its last part or from what other libraries call it."""

from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache
from typing import Any

import yaml

from cvar_torch.cli.location import config_dir

ELSEWHERE = {
    "env.discount": ("discount", "discount_factor"),
    "gamma.scale": ("lr", "learning_rate", "step_size"),
    "budget.steps": ("total_timesteps", "timesteps", "total_steps", "num_steps", "total_frames"),
    "budget.iterations": ("iters", "max_iterations", "num_iterations"),
    "budget.seconds": ("time", "time_limit"),
    "algorithm.batch": ("batch_size",),
    "algorithm": ("algo",),
    "entropy.scale": ("ent_coef", "entropy_coef"),
    "policy.hidden": ("net_arch", "hidden_sizes", "layers"),
    "risk.alpha": ("confidence", "level", "quantile"),
    "risk.limit": ("K", "k", "cvar_limit", "cost_limit", "threshold"),
    "env.id": ("env_id", "env_name"),
    "env.copies": ("n_envs", "num_envs"),
    "env.horizon": ("max_episode_steps",),
    "hydra.run.dir": ("out", "output", "output_dir", "logdir", "log_dir", "dir", "folder"),
}
"""Our keys, each with the names that it has in other libraries."""

NUMBERS = {
    "gamma": "For a discount, give env.discount={}. Here gamma is the policy's step size, whose "
    "first value is gamma.scale.",
    "risk": "Did you mean risk.limit={}?",
    "cvar": "Did you mean risk.limit={}?",
    "var": "To limit VaR, give limits=[{{kind:chance,above:{},limit:0.05}}].",
    "multiplier": "Its settings are under multiplier.KEY; --help lists them.",
    **{name: f"Did you mean {name}.scale={{}}?" for name in ("entropy", "beta", "zeta1", "zeta2")},
}
"""What to say when a group is given a number."""
LEADING = ("risk.", "budget.", "env.")
MOST_GUESSES = 2


def options(group: str) -> list[str]:
    """A group's built-in options; none if it is no group."""
    folder = config_dir() / group
    return sorted(file.stem for file in folder.glob("*.yaml")) if group.isidentifier() else []


def meant(prefix: str, name: str, siblings: list[str]) -> list[str]:
    """The likeliest keys for `prefix + name`, which does not exist beside `siblings`."""
    aliased = [key for key, names in ELSEWHERE.items() if name in names]
    same = [key for key in _all_keys() if key.rpartition(".")[2] == name]
    near = [prefix + key for key in get_close_matches(name, siblings, 1)]
    far = get_close_matches(name, [key.rpartition(".")[2] for key in _all_keys()], 1, 0.8)
    misspelt = [key for key in _all_keys() if key.rpartition(".")[2] in far]
    # Inside a section, a near name there is likelier than the same name elsewhere.
    for found in (aliased, near, same) if prefix else (aliased, same, near, misspelt):
        found = [key for key in found if key != prefix + name]
        if found := [key for key in found if key.startswith(LEADING)] or found:
            return found[:MOST_GUESSES]
    return []


def options_with(group: str, name: str) -> list[str]:
    """The options of a group that have a setting of this name."""
    return [option for option in options(group) if f"{group}.{name}" in _keys_of(group, option)]


@cache
def _all_keys() -> list[str]:
    groups = sorted(path.name for path in config_dir().iterdir() if path.name != "experiment")
    files = [("", "train"), *((group, option) for group in groups for option in options(group))]
    return list(dict.fromkeys(key for file in files for key in _keys_of(*file)))


def _keys_of(group: str, option: str) -> list[str]:
    text = (config_dir() / group / f"{option}.yaml").read_text(encoding="utf-8")
    at_top = not group or "@package _global_" in text
    return list(_dotted(yaml.safe_load(text) or {}, "" if at_top else f"{group}."))


def _dotted(node: dict[str, Any], prefix: str) -> Iterator[str]:
    for name, value in node.items():
        if isinstance(value, dict) and value and name != "hydra":
            yield from _dotted(value, f"{prefix}{name}.")
        elif name not in ("defaults", "hydra") and not name.startswith("_"):
            yield prefix + name
