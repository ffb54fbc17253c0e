"""Each kind of limit against its definition, and what is refused."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cvar_torch.errors import InputError
from cvar_torch.limits import ChanceLimit, CVaRLimit, Limits, MeanLimit, make_risk, parse_limits
from cvar_torch.risk.outcomes import Outcomes

SUMS = st.lists(st.tuples(st.integers(-5, 9), st.integers(-5, 9)), min_size=20, max_size=20)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(SUMS, st.integers(-6, 9))
def test_statistics_and_payoffs_follow_the_definitions(rows, above):
    sums = np.array(rows, float)
    outcomes = Outcomes.pool([Outcomes.of(part[:, 0], part) for part in (sums[:7], sums[7:])])
    own = sums[:, 1]
    definitions = {
        CVaRLimit(column=1, alpha=0.8, limit=1): np.sort(own)[-4:].mean(),
        MeanLimit(column=1, limit=1): own.mean(),
        ChanceLimit(column=1, above=above, limit=0.1): (own > above).mean(),
    }
    xi = outcomes.column(1).var(0.8)
    for limit, truth in definitions.items():
        payoff = limit.payoff(xi)
        assert limit.measure(outcomes) == pytest.approx(truth)
        assert payoff.base + limit.weight * (payoff(own).mean() - payoff.base) == pytest.approx(
            truth
        )
        assert payoff(torch.from_numpy(own)).numpy() == pytest.approx(payoff(own))


def test_a_sum_that_only_rounding_puts_over_a_chance_limit_is_not_over():
    sums = np.array([0.1 + 0.2, 0.4])
    assert sums[0] > 0.3
    assert ChanceLimit(above=0.3, limit=0.1).measure(Outcomes.of(sums, sums)) == 0.5


def test_columns_follow_the_costs_with_a_policys_own_first():
    entries = [{"cost": "b", "kind": "mean"}, {"cost": "a", "alpha": 0.9}, {"cost": "b"}]
    risk = Limits(parse_limits([entry | {"limit": 2} for entry in entries]))
    assert (risk.costs, [limit.column for limit in risk.limits]) == (("b", "a"), [0, 1, 0])
    assert (risk.headline.cost, risk.alpha) == ("a", 0.9)
    moved = risk.after(("c", "a"))
    assert (moved.costs, [limit.column for limit in moved.judged]) == (("c", "a", "b"), [2, 1, 2])


@pytest.mark.parametrize("key", ["", "limits:\n"])
def test_a_yaml_file_holds_the_list(tmp_path, key):
    (path := tmp_path / "limits.yaml").write_text(key + "- {cost: a, kind: mean, limit: 1}\n")
    assert parse_limits(path) == [MeanLimit(cost="a", limit=1)]


def test_settings_rebuild_the_limit_and_an_empty_list_is_no_limit():
    limits = [CVaRLimit(cost="a", alpha=0.9, limit=2, cap=7), ChanceLimit(above=1, limit=0.1)]
    assert parse_limits([limit.settings() for limit in limits]) == limits
    assert make_risk(None, 0.95, None, None, []).limits == ()


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ([{"kind": "var", "limit": 1}], r"limits\[0\].kind must be one of cvar, mean, chance"),
        ([{"limit": 1}, {"cost": "a"}], r"limits\[1\].limit is not set"),
        ([{"kind": "chance", "limit": 0.1}], "above is not set"),
        ([{"kind": "chance", "above": 1, "limit": 3}], "a probability"),
        ([{"kind": "mean", "alpha": 0.9, "limit": 3}], "alpha is not a setting of a mean limit"),
        ([{"alpha": 95, "limit": 3}], "0.95 means the worst 5%"),
        ([{"kind": "math:pi", "limit": 3}], "must be a subclass"),
        ([3], "must hold settings"),
        (3, "must be a list"),
        ("missing.yaml", "or a YAML file"),
    ],
)
def test_a_wrong_list_is_refused_by_name(limits, words):
    with pytest.raises(InputError, match=words):
        parse_limits(limits)
