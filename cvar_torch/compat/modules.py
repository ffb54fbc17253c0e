"""The import paths of released versions, for code that has moved since."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType
from typing import Any

_MOVED = {
    "algorithms.constraint": "lagrangian.constraint",
    "algorithms.ppo.algorithm": "algorithms.ppo",
    "algorithms.ppo.novelty": "algorithms.novelty",
    "algorithms.remedies": "lagrangian.remedies",
    "algorithms.replay.memory": "algorithms.replay.buffer",
    "algorithms.model.memory": "algorithms.model.hidden_state",
    "episodes": "recordings",
    "episodes.filming": "recordings.filming",
    "episodes.naming": "recordings.naming",
    "episodes.picking": "recordings.picking",
    "episodes.saving": "recordings.saving",
    "policies.memory": "policies.undeclared_state",
    "risk.estimators": "compat.estimators",
    "sampling.base": "lagrangian",
    "sampling.steps.decisions": "algorithms.decisions",
    "training.migration": "compat.checkpoints",
    "training.points": "training.selection.evaluation",
    "envs.application": "applications.base",
    "envs.portfolio": "applications.portfolio",
    "envs.reinsurance": "applications.reinsurance",
    "envs.short_put": "applications.short_put",
    "envs.storage": "applications.storage",
    "risk.limits": "limits",
    "exact.limits": "exact.sizes",
    "sampling.cells": "sampling.table.cells",
    "sampling.chain": "sampling.table.chain",
    "sampling.chain_kernels": "sampling.table.chain_kernels",
    "sampling.decisions": "algorithms.decisions",
    "sampling.encoding": "compat.encoding",
    "sampling.steps.encoding": "compat.encoding",
    "sampling.gym": "sampling.gym.sampler",
    "sampling.gym_base": "pools.base",
    "sampling.gym_copies": "pools.copies",
    "sampling.gym_making": "pools.making",
    "sampling.gym_values": "pools.values",
    "sampling.gym_vector": "pools.vector",
    "sampling.gym_workers": "sampling.gym.workers",
    "sampling.allowance": "envs.allowance",
    "sampling.carryover": "inspection.carryover",
    "sampling.generators": "envs.generators",
    "sampling.gym.base": "pools.base",
    "sampling.gym.batches": "pools.batches",
    "sampling.gym.checked_vector": "inspection.gym.vector",
    "sampling.gym.cloning": "pools.cloning",
    "sampling.gym.copies": "pools.copies",
    "sampling.gym.costs": "pools.costs",
    "sampling.gym.inspection": "inspection.gym.copies",
    "sampling.gym.making": "pools.making",
    "sampling.gym.members": "inspection.gym.sub_environments",
    "sampling.gym.probing": "inspection.gym.probing",
    "sampling.gym.seeding": "pools.seeding",
    "sampling.gym.trials": "inspection.gym.trials",
    "sampling.gym.values": "pools.values",
    "sampling.gym.vector": "pools.vector",
    "sampling.gym.wrappers": "inspection.gym.wrappers",
    "sampling.holdings": "inspection.variables",
    "sampling.simulator.inspection": "inspection.simulator",
    "sampling.kernels": "sampling.table.kernels",
    "sampling.quads": "sampling.table.chain_kernels",
    "sampling.simulator": "sampling.simulator.sampler",
    "sampling.step_kernels": "sampling.steps.kernels",
    "sampling.step_trace": "sampling.steps.trace",
    "sampling.steps": "sampling.steps.rollout",
    "sampling.table": "sampling.table.sampler",
    "sampling.table.simd": "sampling.table.chain_kernels",
    "sampling.table_trace": "sampling.table.trace",
    "training.course": "training.courses",
    "training.action_scales": "training.preparation.action_scales",
    "training.cloning": "training.preparation.cloning",
    "training.controller": "training.courses",
    "training.crossing": "training.selection.root_finding",
    "training.evaluation": "training.selection.evaluation",
    "training.lengths": "training.preparation.lengths",
    "training.pilot": "training.preparation.pilot",
    "training.preparation": "training.preparation.prepare",
    "training.restarts": "training.courses.restarts",
    "training.search": "training.courses.search",
    "training.selection": "training.selection.selector",
    "training.setup": "training.preparation.first_policy",
    "training.sizing": "training.courses.sizing",
    "training.snapshots": "training.selection.snapshots",
    "training.trials": "training.courses.trials",
    "training.verdict": "verdict",
}
MOVED = {f"cvar_torch.{old}": f"cvar_torch.{new}" for old, new in _MOVED.items()}
"""Each old module's new name, or where the names that left it have gone."""


def forward(old: str) -> Callable[[str], Any]:
    """A module's `__getattr__` that looks names up where the module `old` has gone."""

    def find(name: str) -> Any:
        package = "__path__" in vars(sys.modules[old])
        own = name.startswith("__") or (package and find_spec(f"{old}.{name}") is not None)
        home = None if own else import_module(MOVED[old])
        if home is None or not hasattr(home, name):
            raise AttributeError(f"module {old!r} has no attribute {name!r}")
        return getattr(home, name)

    return find


class _Finder(MetaPathFinder, Loader):
    """Asked last, so only about modules that no longer have a file."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    """Make the old paths importable."""
    sys.meta_path.append(_Finder())
