"""The best simple rule under the limits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cvar_torch.applications.episodes import following, sample
from cvar_torch.applications.fitting import Fit, Fitter
from cvar_torch.applications.model import Model, SimpleRule
from cvar_torch.limits import Limit
from cvar_torch.risk.outcomes import Outcomes

FITTING_EPISODES, SCREENING_EPISODES, TUNING_EPISODES = 800, 1500, 12_000
FINALISTS, HALVINGS = 6, 8
SEED = 0
"""Rules are compared on the same episodes."""


def fit_rule(fitter: Fitter) -> Fit:
    """The simple rule's form, fitted to all that training may see."""
    fit = fitter.fresh(fitter.model.forms()[0], 1)
    fitter.fit([fit], lambda actor: sample(fitter.model, actor, FITTING_EPISODES))
    return fit


def best_listed(model: Model, rules: Sequence[SimpleRule], limits: Sequence[Limit]) -> SimpleRule:
    """The cheapest of some rules that keeps the limits, or else the nearest to keeping them."""
    if len(rules) > FINALISTS:
        # The first is the safest, and stays in case all the finalists were lucky.
        ranked = sorted(rules[1:], key=lambda rule: _rank(model, rule, limits, SCREENING_EPISODES))
        rules = [rules[0], *ranked[:FINALISTS]]
    return min(rules, key=lambda rule: _rank(model, rule, limits, TUNING_EPISODES))


def tuned_action(model: Model, action: Tensor, limits: Sequence[Limit]) -> Tensor:
    """A fitted constant action, with its first entry moved to where the limits just hold."""

    def with_first(entry: float) -> Tensor:
        return torch.cat([action.new_tensor([entry]), action[1:]])

    ranks = {}
    low, high, entry = 0.0, 1.0, float(action[0])
    for _ in range(HALVINGS + 1):
        ranks[entry] = _rank(model, model.constant(with_first(entry)), limits, TUNING_EPISODES)
        low, high = (low, entry) if ranks[entry][0] > 0 else (entry, high)
        # The fit is close, so the first probes stay near it.
        near = 0.05 * len(ranks) ** 2
        entry = min(max((low + high) / 2, entry - near), entry + near)
        if entry in ranks:
            break
    return with_first(min(ranks, key=ranks.__getitem__))


def _rank(
    model: Model, rule: SimpleRule, limits: Sequence[Limit], episodes: int
) -> tuple[float, float]:
    """The worst relative excess over a limit, or a statistic that is to be least; then E[G]."""
    outcomes = sample(model, following(rule.rule), episodes, SEED).outcomes()
    return max((_excess(limit, outcomes) for limit in limits), default=0.0), outcomes.mean_cost


def _excess(limit: Limit, outcomes: Outcomes) -> float:
    if limit.price is not None:
        return limit.measure(outcomes)
    return max(limit.measure(outcomes) - limit.bound, 0.0) / (abs(limit.bound) or 1.0)
