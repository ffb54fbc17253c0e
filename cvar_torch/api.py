"""Training and evaluating as plain Python calls."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cvar_torch import checks
from cvar_torch.algorithms import ALGORITHMS, Algorithm, Auto
from cvar_torch.envs.simulator import Simulator
from cvar_torch.envs.table import Table
from cvar_torch.errors import InputError
from cvar_torch.frames import is_file_name, is_frame
from cvar_torch.importance import Importance
from cvar_torch.limits import Risk, make_risk
from cvar_torch.policies import Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.seeds import derive
from cvar_torch.training.setup import check_fit
from cvar_torch.training.trainer import Monitor, Result, Settings, Trainer
from cvar_torch.verdict import Assessment, assess

Environment = Table | Simulator | Sampler | Path | Callable[[], Any] | Any
"""A table, its file or frame, a simulator, or a Gymnasium id, factory or `GymEnvironment`."""


def make_sampler(env: Environment) -> Sampler:
    """The sampler for any kind of environment. The caller closes it."""
    if isinstance(env, Sampler):
        return env
    if isinstance(env, Path) or is_frame(env) or (isinstance(env, str) and is_file_name(env)):
        from cvar_torch.data.tables import read_table

        env = read_table(env)
    if isinstance(env, Table):
        return TableSampler(env)
    if isinstance(env, Simulator):
        return SimulatorSampler(env)
    from cvar_torch.sampling.gym.sampler import gym_sampler

    return gym_sampler(env)


def train_policy(
    env: Environment,
    alpha: float = 0.95,
    limit: float | None = None,
    *,
    limits: Any = None,
    risk: str | None = None,
    cap: float | None = None,
    algorithm: str | Algorithm = "auto",
    sampling: str | Importance = "plain",
    monitor: Monitor | None = None,
    **settings: Any,
) -> Result:
    """Train the cheapest policy with CVaR_alpha(C) <= limit; alpha 0.95 means the worst 5%.

    `risk` is `cvar`, `mean`, `least` or `none`, and is `none` if there is no limit. `cap` is a
    value that C never exceeds. `limits` lists several in place of these, as dicts of `cost`,
    `kind`, `alpha`, `above`, `limit` and `cap`. Other keywords are the fields of `Settings`.
    """
    request = make_risk(risk, alpha, limit, cap, limits)
    if not isinstance(algorithm, Algorithm):
        named: dict[str, type[Algorithm]] = {Auto.name: Auto, **ALGORITHMS}
        algorithm = named[checks.choice("algorithm", algorithm, named)]()
    if unknown := sorted(set(settings) - set(Settings.__dataclass_fields__)):
        known = ", ".join(Settings.__dataclass_fields__)
        raise InputError(f"Unknown setting {unknown[0]}. The settings are {known}.")
    chosen = Settings(algorithm=algorithm, importance=_importance(sampling), **settings)
    with _sampling(env, request) as sampler:
        return Trainer(sampler, request, chosen).run(monitor)


def evaluate_policy(
    policy: Policy,
    env: Environment,
    alpha: float = 0.95,
    limit: float | None = None,
    *,
    limits: Any = None,
    episodes: int = 100_000,
    seed: int = 0,
    cap: float | None = None,
    sampling: str | Importance = "plain",
    until_decided: bool = False,
    go_on: Assessment | None = None,
) -> Assessment:
    """Estimate a policy's costs from fresh episodes, and judge it against its limit or `limits`.

    With `until_decided`, `episodes` is only the most that is run. `go_on` is an earlier assessment
    of the same policy on the same environment, to whose episodes the new ones are added.
    """
    request = make_risk(None, alpha, limit, cap, limits).after(policy.spec.costs)
    importance = _importance(sampling)
    episodes = checks.integer("episodes", episodes, least=2)
    seed = derive(checks.integer("seed", seed, least=0), "evaluate")
    with _sampling(env, request) as sampler:
        check_fit(policy, sampler)
        shift = importance.build(sampler, policy, request) if importance else None
        evidence = None if go_on is None else go_on.evidence
        return assess(
            sampler,
            policy,
            request,
            episodes,
            seed,
            shift,
            until_decided=until_decided,
            evidence=evidence,
        )


def _importance(sampling: str | Importance) -> Importance | None:
    if isinstance(sampling, Importance):
        return sampling
    plain = checks.choice("sampling", sampling, ("plain", "importance")) == "plain"
    return None if plain else Importance()


@contextmanager
def _sampling(env: Environment, request: Risk) -> Iterator[Sampler]:
    sampler = make_sampler(env)
    try:
        for note in sampler.ready_for(request):
            warnings.warn(note, stacklevel=4)
        yield sampler
    finally:
        if sampler is not env:
            sampler.close()
