"""The files of `evaluate save_episodes=N gif=true`."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvar_torch import checks
from cvar_torch.data.policy_csv import protect
from cvar_torch.envs.totals import SUM, Totals
from cvar_torch.errors import CvarTorchError
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy, Spec
from cvar_torch.recordings import naming
from cvar_torch.recordings.filming import Camera, NoPictures, rendering
from cvar_torch.recordings.picking import Path, Picker, stepwise
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Episodes, Sampler
from cvar_torch.sampling.gym.sampler import GymSampler
from cvar_torch.sampling.steps.hooks import Watcher
from cvar_torch.seeds import derive

TABLE = "episodes.csv"
MOST_STEPS = 2_000_000
"""As many episodes are looked at as the verdict had, up to about these steps."""
BATCH = 1 << 13


@dataclass
class Saved:
    """The contents of files by name, and lines about them for the user."""

    files: dict[str, bytes] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Examples:
    """How many typical episodes to keep, and as many of the worst for each cost."""

    count: int
    gif: bool

    @staticmethod
    def of(settings: Mapping[str, Any]) -> "Examples":
        """From `save_episodes` and `gif`, which by itself asks for one of each."""
        count = checks.integer("save_episodes", settings["save_episodes"], least=0)
        gif = checks.flag("gif", settings["gif"])
        return Examples(max(count, int(gif)), gif)

    def collect(
        self,
        sampler: Sampler,
        policy: Policy,
        risk: Risk,
        like: Outcomes,
        seed: int,
        poll: Callable[[], None],
    ) -> Saved:
        """Episodes of the policy that gave `like`. A failure here does not cost the verdict."""
        if self.count == 0:
            return Saved()
        if like.steps == 0:
            return Saved(lines=["No episode is saved, since they end before their first step."])
        try:
            return _collect(sampler, policy, risk, like, self, seed, poll)
        except CvarTorchError as error:
            return Saved(lines=[f"No episode is saved. {error}"])


def _collect(
    sampler: Sampler,
    policy: Policy,
    risk: Risk,
    like: Outcomes,
    wanted: Examples,
    seed: int,
    poll: Callable[[], None],
) -> Saved:
    columns = list(dict.fromkeys(limit.column for limit in risk.judged))
    picker, saved = Picker(policy, wanted.count, columns), Saved()
    picker.middle = np.array([like.mean_cost, *(like.column(i).var(0.5) for i in columns)])
    total = max(min(like.count, int(MOST_STEPS / like.length)), wanted.count)
    with ExitStack() as stack:
        batches = _Batches(stepwise(sampler), policy, total, seed)
        if wanted.gif:
            try:
                filmed = stack.enter_context(closing(rendering(getattr(sampler, "source", None))))
                filmed.ready_for(risk)
                batches = _Batches(filmed, policy, total, seed, filmed)
            except NoPictures as error:
                saved.lines.append(f"There is no GIF. {error}")
        for chunk in batches:
            picker.add(chunk)
            poll()
        named = list(picker.named(risk.costs))
        saved.files[TABLE] = as_csv(sampler.spec, risk.costs, named)
        try:
            for name, path in named if batches.filmed else ():
                saved.files[re.sub(r"[^\w-]", "_", name) + ".gif"] = batches.film(path)
                poll()
        except NoPictures as error:
            saved.lines.append(f"No GIF of {name} or later episodes was made. {error}")
    about = f"The typical and the worst of {picker.seen:,} further episodes"
    saved.lines.insert(0, f"{about}: {', '.join(saved.files)}.")
    return saved


def as_csv(spec: Spec, costs: tuple[str | None, ...], named: list[tuple[str, Path]]) -> bytes:
    """A row for each step: what was seen and done, its costs, and their totals after it."""
    text = io.StringIO()
    writer = csv.writer(text)
    for place, (name, path) in enumerate(named):
        steps = len(path.cost)
        amounts, totals = {"cost": path.cost}, {"total_cost": path.cost}
        for column, series in enumerate(Totals(costs, literal=spec.menu is not None).series):
            amounts[name_of := series.cost or "risk_cost"] = path.own_costs[:, column]
            totals[f"total_{name_of}" if series.total == SUM else str(series.name)] = (
                path.risk_costs[:, column]
            )
        columns: list[tuple[str, Any]] = [
            ("episode", [name] * steps),
            ("step", range(steps)),
            *naming.observed(spec, path),
            *naming.done(spec, path),
            *amounts.items(),
            *((heading, np.cumsum(added)) for heading, added in totals.items()),
        ]
        headings, values = zip(*columns, strict=True)
        writer.writerows([map(_cell, headings)] * (place == 0))
        writer.writerows(zip(*(map(_cell, column) for column in values), strict=True))
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    return protect(value) if isinstance(value, str) else str(value)


@dataclass
class _Batches:
    """Episodes in batches that can each be run again."""

    sampler: Sampler
    policy: Policy
    total: int
    seed: int
    filmed: GymSampler | None = None

    def __post_init__(self) -> None:
        self.size = BATCH if self.filmed is None else Camera(self.filmed).copies or 1

    def __iter__(self) -> Iterator[Episodes]:
        for first in range(0, self.total, self.size):
            yield from self._run(first, None if self.filmed is None else Camera(self.filmed))

    def film(self, path: Path) -> bytes:
        assert self.filmed is not None
        place = path.number % self.size
        camera = Camera(self.filmed, place, len(path.cost))
        chunks = self._run(path.number - place, camera)
        again = np.concatenate([np.column_stack([x.cost, x.risk_costs]) for x in chunks])[place]
        if not np.allclose(again, [path.cost.sum(), *path.risk_costs.sum(0)]):
            raise NoPictures(f"{self.sampler.name} did not repeat the episode from its seed.")
        return camera.gif()

    def _run(self, first: int, watcher: Watcher | None) -> Iterator[Episodes]:
        batch = self.policy, min(self.size, self.total - first), derive(self.seed, "saved", first)
        if self.filmed is None:
            return self.sampler.sample(*batch, trace=True)
        return self.filmed.sample(*batch, trace=True, watcher=watcher)
