"""A summary claims only what its record shows."""

import pytest

from cvar_torch.cli.summary import closing_lines


def limit(label, value, bound, verdict, **more):
    spread = {"upper": value + 1, "lower": value - 1, "bound": "asymptotic", "withheld": None}
    named = {"kind": "cvar", "label": label, "value": value, "limit": bound, "verdict": verdict}
    return spread | named | {"more_episodes": None} | more


def said(*limits, **changes):
    first = limits[0] if limits else limit("CVaR", 7, None, "met")
    record = dict.fromkeys(("expected_cost", "expected_cost_error", "mean_risk", "var"), 1.0)
    record |= dict.fromkeys(("iterations", "episodes", "steps", "seconds", "verdict_episodes"), 9)
    record |= dict.fromkeys(("exact", "held_out", "importance"))
    record |= dict.fromkeys(("converged", "selected", "binding"), True)
    record |= {"capped": 0, "verdict_capped": 0, "sampling": "plain", "alpha": 0.95}
    record |= {"cvar": first["value"], "cvar_upper": first["upper"], "cvar_lower": first["lower"]}
    record |= {name: first[name] for name in ("limit", "bound", "verdict", "withheld")}
    record |= {"limits": list(limits), "risk": "limits" if len(limits) > 1 else "cvar"}
    return "\n".join(closing_lines(record | changes))


def solved(feasible, **more):
    optimum = {"optimum": 1.0 if feasible else None, "gap": 0.0 if feasible else None}
    figures = {"expected_cost": 1.0, "cvar": 7.0, "bracket": None, "least_risk": 6.0}
    return {"feasible": feasible} | optimum | figures | more


OVER = limit("CVaR", 7, 5, "not_met")
PAIR = limit("mean delay", 7, 5, "not_met"), limit("mean damage", 3, 1, "not_met")


def test_only_the_solver_can_say_that_a_limit_cannot_be_met():
    assert "cannot be met: the least CVaR of any policy is 6" in said(OVER, exact=solved(False))
    assert "cannot" not in said(OVER, saturated=[True])
    assert "does not prove, that it is out of reach" in said(OVER, saturated=[True])
    text = said(OVER, saturated=[True], exact=solved(True))
    assert "the solver finds a policy that is" in text
    assert "out of reach" not in text


def test_a_policy_is_the_least_risky_only_if_it_was_picked_as_that():
    assert "least risky policy found" in said(OVER, least_risky=True)
    assert "least risky" not in said(OVER, least_risky=False)


def test_conflicting_limits_are_named():
    limits = (limit("mean wear", 1, 4, "met"), *PAIR)
    exact = solved(False, conflict=[1, 2], limits=[own | {"kept": False} for own in limits])
    named = "mean delay within 5 and mean damage within 1"
    assert f"These conflict: {named}." in said(*limits, verdict="not_met", exact=exact)
    guess = said(*limits, verdict="not_met", saturated=[False, True, True])
    assert f"{named} ended at their maximum. That suggests, but does not prove" in guess


@pytest.mark.parametrize("risk", ["none", "least"])
def test_with_no_limit_nothing_is_called_met(risk):
    assert " met" not in said(risk=risk)


def test_a_mean_limit_is_judged_beside_the_cvar():
    text = said(OVER, limit("mean C", 2, 5, "met"), risk="mean")
    assert text.startswith("Verdict: not met. With 95% confidence, CVaR")
    assert "On the mean: met." in text
    assert "did not end inside" not in text


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        ({"more_episodes": 1200}, "About 1,200 more episodes would decide it."),
        ({"more_episodes": 1200, "value": 5.5}, "probably as not met"),
        ({"upper": None, "withheld": "heavy tail", "tail_shape": 0.9}, "give risk.cap"),
        ({"upper": None, "withheld": "capped episodes"}, "while any reaches the step cap"),
        ({}, "Train with a limit a little lower"),
    ],
)
def test_undecided_says_what_would_decide(changes, advice):
    assert advice in said(limit("CVaR", 4.5, 5, "undecided") | changes)


def test_a_limit_is_not_called_slack_where_the_solver_finds_much_better():
    inside = limit("CVaR", 2, 9, "met")
    assert "does not bind" in said(inside, binding=False, exact=solved(True))
    assert "does not bind" not in said(inside, binding=False, exact=solved(True, gap=0.2))


def test_a_run_without_an_update_says_so_first():
    assert said(OVER, iterations=0).startswith("This run made no update")
