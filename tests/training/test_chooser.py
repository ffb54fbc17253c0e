"""The one chooser, and what a summary says of its choice."""

import numpy as np
import pytest

from cvar_torch.limits import CVaRLimit, MeanLimit
from cvar_torch.sampling.base import Episodes
from cvar_torch.training.selection.chooser import Chooser, Risks, Standing
from cvar_torch.wording.comparison import keep_rule_lines, unused_lines


def standing(cost, risk, error=0.0, doubt=0.0, capped=False):
    return Standing(cost, doubt, Risks(*np.array([[risk], [error], [10 * error]])), capped)


@pytest.mark.parametrize(
    ("first", "second", "best"),
    [
        (standing(100, 5), standing(90, 5), 1),
        (standing(100, 5), standing(100, 5), 0),
        (standing(100, 5), standing(99, 5, doubt=2), 0),
        (standing(100, 5), standing(1, 11), 0),
        (standing(100, 5), standing(98, 9.9, error=1), 0),
        (standing(100, 12), standing(900, 11), 1),
        (standing(100, 5, capped=True), standing(900, 11), 1),
    ],
    ids=["cheaper", "a tie", "luck", "outside", "a toss-up", "nearer", "never ends"],
)
def test_the_choice_between_two(first, second, best):
    assert Chooser([CVaRLimit(limit=10)]).rank([first, second], 1.0)[0] == best


def test_what_is_known_of_one_candidate_corrects_the_others_on_shared_episodes():
    noise = np.random.default_rng(0).normal(size=50) + 0.5  # An unlucky sample: the mean is 0.
    ends = np.ones(50, int), np.zeros(50, bool)
    samples = [Episodes(0 * noise - extra, noise + extra, *ends) for extra in (0.0, 1.0)]
    known = {0: Risks(np.zeros(1), np.full(1, 1e-4), np.ones(1))}
    found = Chooser([MeanLimit(limit=1.2)]).standings(samples, known)
    assert found[1].risks.values == pytest.approx(1.0, abs=1e-3)
    assert found[1].risks.errors < 1e-3


def record(risk, **more):
    verdict = "met" if risk <= 10 else "not_met"
    limits = [{"value": risk, "limit": 10, "verdict": verdict}]
    return {"limits": limits, "verdict": verdict, "risk": "cvar", **more}


@pytest.mark.parametrize(
    ("best", "ours", "theirs", "saving", "more", "words"),
    [
        ("policy", 9, 9, (-3, -1), {}, "Deploy the policy: it is clearly cheaper than r."),
        ("policy", 9, 12, (1, 3), {}, "more surely than r, though it is clearly dearer."),
        ("rule", 9, 9, (-1, 1), {}, "Keep your rule: the trained policy is not clearly cheaper"),
        ("rule", 9, 9, (1, 3), {}, "Keep your rule: the trained policy is clearly dearer than r."),
        ("rule", 12, 9, (-3, -1), {}, "does not keep the limits as surely as r."),
        ("rule", 9, 9, (0, 0), {"untrained": True}, "only the untrained copy of r."),
        ("rule", 13, 12, (0, 0), {}, "Deploy neither yet"),
        ("rule", 9, 11, (1, 3), {}, "neither yet: the policy is clearly dearer than r, and the"),
    ],
)
def test_the_first_line_says_what_to_deploy(best, ours, theirs, saving, more, words):
    differences = [dict(zip(("low", "high"), saving, strict=True))]
    compared = record(theirs, rule="r", differences=differences)
    (line,) = keep_rule_lines(record(ours, best=best, compare=compared, **more))
    assert words in line


@pytest.mark.parametrize(
    ("given", "compared", "action", "name"),
    [
        (3, {"level": 6}, "Deploy the tuned rule", "r with level=6"),
        (6, {"level": 6}, "Keep your rule", "r with level=6"),
        (3, {}, "Keep your rule", "r"),
    ],
)
def test_a_rule_is_named_with_its_own_values(given, compared, action, name):
    tuned = {"parameters": {"level": 6}, "tuning": {"given": {"level": given}}}
    theirs = record(9, rule="r", parameters=compared, differences=[{"low": 1, "high": 3}])
    result = record(9, best="rule", compare=theirs, tuned=tuned, parameters={"level": 6})
    advice = f"{action}: the trained policy is clearly dearer than {name}."
    assert keep_rule_lines(result) == [advice]


def test_much_of_a_limit_that_was_paid_for_is_said_to_be_unused():
    assert "takes 30%" in unused_lines(record(3, binding=True))[0]
    assert not unused_lines(record(9, binding=True)) + unused_lines(record(3, binding=False))
