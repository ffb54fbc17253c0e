"""Train policies with the least expected cost under a limit on the CVaR of a second cost."""

from importlib import import_module
from typing import Any

from cvar_torch import compat

__version__ = "0.4.0"

compat.install()

# Imported on first use, so that reading a table or solving one does not load PyTorch.
_HOMES = {
    "Budget": "cvar_torch.training.budget",
    "Decider": "cvar_torch.callbacks.decider",
    "Episode": "cvar_torch.policies.episode",
    "GymEnvironment": "cvar_torch.envs.gym",
    "InputError": "cvar_torch.errors",
    "Monitor": "cvar_torch.training.trainer",
    "STOP": "cvar_torch.training.trainer",
    "Simulator": "cvar_torch.envs.simulator",
    "Transition": "cvar_torch.envs.simulator",
    "as_environment": "cvar_torch.callbacks.environment",
    "batched": "cvar_torch.rules",
    "build_table": "cvar_torch.envs.table_builder",
    "evaluate_observed": "cvar_torch.notebook.observed",
    "evaluate_policy": "cvar_torch.api",
    "load_policy": "cvar_torch.storage.policy_file",
    "next_decision": "cvar_torch.cli.deciding",
    "read_table": "cvar_torch.data.tables",
    "save_policy": "cvar_torch.storage.policy_file",
    "train_frontier": "cvar_torch.api",
    "train_policy": "cvar_torch.api",
    "tune_rule": "cvar_torch.api",
}

__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return sorted([*__all__, *(name for name in globals() if name.startswith("__"))])


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cvar_torch' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
