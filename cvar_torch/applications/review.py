"""A trained policy beside the best simple rule, and what to expect of it beyond its history."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from cvar_torch.applications.backtest import backtest
from cvar_torch.applications.decisions import Position, central_action
from cvar_torch.applications.episodes import (
    Actor,
    acting,
    even_noise,
    following,
    random_starts,
    replay,
    run,
)
from cvar_torch.applications.forms import RuleNetwork
from cvar_torch.applications.intervals import Figures, figures
from cvar_torch.applications.model import Model, SimpleRule
from cvar_torch.applications.simple import (
    CHECKING,
    TUNING_EPISODES,
    best_listed,
    figures_of,
    search_episodes,
)
from cvar_torch.applications.study import Study
from cvar_torch.applications.validation import Evidence
from cvar_torch.arrays import Floats
from cvar_torch.envs.totals import SUM
from cvar_torch.limits import CVaRLimit, Limit
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.seeds import derive, seeded

EPISODES = 30_000
CONFIDENCE = 0.95
"""Of an interval, which leaves half of the rest on each side."""


def review(study: Study, policy: Policy, outcomes: Outcomes, seed: int) -> dict[str, Any]:
    """The review as plain data. `outcomes` are the verdict's, on the data that training saw.

    Every list of figures is in the order of `statistics`, which begins with E[G].
    """
    model, shown = study.model, study.shown
    policy = policy.copy().cpu()
    rule = _best_rule(study, policy)
    actors = {"policy": acting(policy), "rule": following(rule.rule)}
    baselines = {baseline.key: baseline for baseline in model.baselines()}
    actors |= {key: following(baseline.rule) for key, baseline in baselines.items()}

    def played(part: Model, actor: str) -> tuple[Model, Actor]:
        return part.unrestricted() if actor in baselines else part, actors[actor]

    def of_rules(part: Model) -> dict[str, Any]:
        counts = dict.fromkeys(baselines, TUNING_EPISODES) | {
            "rule": CHECKING * search_episodes(part)
        }
        sums = {key: run(*played(part, key), even_noise(part, n)) for key, n in counts.items()}
        return {key: figures_of(own.outcomes(), shown).tolist() for key, own in sums.items()}

    def on(part: Model) -> Figures:
        assert part.history is not None
        with torch.no_grad(), seeded(derive(seed, "review")):
            starts = random_starts(part.history, model.horizon, EPISODES)
            return figures(replay(part, actors["policy"], starts), shown, part.history, starts)

    training = {"policy": figures_of(outcomes, shown).tolist(), **of_rules(model)}
    record: dict[str, Any] = {
        "statistics": [{"name": "expected cost", "limit": None}, *map(_statistic, shown)],
        "rule": rule.words,
        "baselines": {key: baseline.name for key, baseline in baselines.items()},
        "gain": model.gain,
        **_opening(model, policy),
        "training": training,
        **dict.fromkeys(("held_out", "honest", "dependence", "backtest")),
    }
    if model.history is None or model.source is None:
        return _without_repeats(record)
    training["dates"] = _dates(model.source.earlier_dates)
    later, evidence = model.held_out(), _evidence(study, policy)
    if later is not None:
        found = on(later)
        record["held_out"] = {"policy": found.values.tolist(), **of_rules(later)}
        record["held_out"]["dates"] = _dates(model.source.later_dates)
        with torch.no_grad(), seeded(derive(seed, "backtest")):
            record["backtest"] = _backtests(
                {key: played(later, key) for key in actors}, model.source.later_dates
            )
    if evidence is not None:
        # The held-out part chose nothing, so only the rest of the history flatters the policy.
        optimism = evidence.optimism * len(model.history) / len(model.whole)
        record["honest"] = _interval("history", on(model.on(model.whole)), optimism)
        record["dependence"] = _dependence(evidence, study.evidence)
    elif later is not None:
        record["honest"] = _interval("held_out", found)
    else:
        record["honest"] = _interval("as_it_is", on(model))
    return _without_repeats(record)


def _best_rule(study: Study, policy: Policy) -> SimpleRule:
    """The study's, unless the policy is a constant action itself, and a better one."""
    network, model = policy.network, study.model
    if not isinstance(network, RuleNetwork) or network.form.links or network.form.width:
        return study.rule
    own = model.constant(model.relaxed(network.response.bias.detach()[0])[0])
    return best_listed(model, [study.rule, own], study.limits)


def _opening(model: Model, policy: Policy) -> dict[str, Any]:
    """The policy's first action in the user's terms, and what to know of it."""
    if not policy.spec.continuous:
        return {"opening": None, "cautions": []}
    seen = model.observe(model.reset(torch.zeros(1, model.noise_size)), 0)
    action = central_action(policy, seen, Position(0, 0.0, 0))[0]
    return {"opening": model.in_words(action), "cautions": model.cautions(action)}


def _evidence(study: Study, policy: Policy) -> Evidence | None:
    """That for the policy's form, if this very history chose it."""
    network = policy.network
    if isinstance(network, RuleNetwork) and network.data == study.model.fingerprint:
        return study.evidence_for(network.form)
    return None


def _interval(basis: str, found: Figures, optimism: Floats | float = 0.0) -> dict[str, Any]:
    """The optimism is itself a rough estimate, so the low end does not count on it."""
    reach = found.reach((1 + CONFIDENCE) / 2)
    ends = {"low": found.values - reach, "high": found.values + optimism + reach}
    return {
        "basis": basis,
        "value": (found.values + optimism).tolist(),
        **{end: [x if math.isfinite(x) else None for x in at.tolist()] for end, at in ends.items()},
    }


def _dependence(chosen: Evidence, evidence: Sequence[Evidence]) -> dict[str, Any]:
    forms = [
        {"name": found.form.name, "words": found.form.words, "gain": found.gain}
        | {"needed": found.needed if math.isfinite(found.needed) else None}
        for found in evidence
    ]
    return {"chosen": chosen.form.name, "forms": forms}


def _backtests(players: dict[str, tuple[Model, Actor]], dates: Any) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for name, (later, actor) in players.items():
        ends, costs = backtest(later, actor, dates)
        record |= {"dates": np.datetime_as_string(ends, "m").tolist(), name: costs.tolist()}
    return record


def _statistic(limit: Limit) -> dict[str, Any]:
    name = limit.label
    if isinstance(limit, CVaRLimit):
        name = f"{limit.total} " * (limit.total != SUM) + f"CVaR at {limit.alpha:g}"
    return {"name": name, "limit": limit.limit}


def _without_repeats(record: dict[str, Any]) -> dict[str, Any]:
    """One entry for a statistic that is both obeyed and judged, with its least limit."""
    statistics = record["statistics"]
    places: dict[str, int] = {}
    for place, statistic in enumerate(statistics):
        first = statistics[places.setdefault(statistic["name"], place)]
        limits = [limit for limit in (first["limit"], statistic["limit"]) if limit is not None]
        first["limit"] = min(limits, default=None)
    record["statistics"] = [statistics[place] for place in places.values()]
    for part in filter(None, (record["training"], record["held_out"], record["honest"])):
        for key in set(part) - {"dates", "basis"}:
            part[key] = [part[key][place] for place in places.values()]
    return record


def _dates(dates: Any) -> list[str] | None:
    return None if dates is None else np.datetime_as_string(dates[[0, -1]], "D").tolist()
