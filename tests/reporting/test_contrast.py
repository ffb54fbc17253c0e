"""The report finds a known difference between a policy and a rule, and says what to deploy."""

import json
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from test_reporting import Parsed, page_of

import cvar_torch
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.policies.spec import Levels
from cvar_torch.reporting import contrast_section
from cvar_torch.reporting.asking import _remembered, ask_both
from cvar_torch.reporting.conditions import Feature, leaves
from cvar_torch.reporting.contrast import Part, share
from cvar_torch.rules import Rule, bound
from cvar_torch.sampling.making import sampler_for

STEPS = 10


class Ward(gymnasium.Env):
    """Observations are uniform whatever is done, and each step adds 1 to the risk cost."""

    observation_space = spaces.Box(0, 9, (2,))
    observation_names = ("queue", "heat")

    def __init__(self, space=None, names=None, masked=False):
        self.action_space, self.masked = space or spaces.Discrete(2), masked
        self.action_names = names if space else ("admit", "divert")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return self.observe()

    def observe(self):
        seen = np.float32([self.np_random.integers(10), self.np_random.random()])
        return seen, {"action_mask": np.array([seen[0] < 8, True])} if self.masked else {}

    def step(self, action):
        self.time += 1
        seen, info = self.observe()
        return seen, -1.0, self.time == STEPS, False, info | {"cost": 1.0}


class Diverts(torch.nn.Module):
    """Diverts when the queue is 7 or more. A new policy's normaliser changes nothing."""

    def __init__(self, spec):
        super().__init__()

    def forward(self, inputs):
        long = inputs.observation[:, :1] > 6.5
        return 50.0 * torch.cat([~long, long], dim=1)


class Counting:
    """Diverts at its fourth decision."""

    def reset(self):
        self.count = 0

    def __call__(self, observation):
        self.count += 1
        return int(self.count == 4)


def admit(observation):
    return 0


def bold(state):
    return "bold"


def wary(state, spent):
    return "safe" if state == "s2" and spent > 0 else "bold"


def broken(observation):
    raise KeyError("no such ward")


def opened(env):
    return sampler_for(env, Risk(limit=20), quiet=True, budget=cvar_torch.Budget(steps=1))


@pytest.fixture
def contrast(monkeypatch):
    """The sections, without their charts. `ours` is a network's class or a rule."""
    monkeypatch.setattr(contrast_section, "contrast_charts", lambda *_: [])

    def sections(ours, theirs, episodes=200, **options):
        with opened(lambda: Ward(**options)) as sampler:
            is_network = isinstance(ours, type)
            policy = Policy(sampler.spec, ours) if is_network else bound(Rule.of(ours), sampler)[1]
            answers = ask_both(sampler, policy, Rule.of(theirs), episodes)
        return contrast_section.contrast_sections(answers)

    return sections


def percent(text):
    return float(text.partition("%")[0].split()[-1])


def test_a_policy_that_is_the_rule_but_for_one_condition(contrast):
    def rule(observation, spent, step):
        return int(observation[0] >= 7 and not (observation[1] > 0.5 and step >= 5))

    (section,) = contrast(Diverts, rule)
    ((when, often, *rest),) = section.tables[0].rows
    parts = set(when.replace("risk cost spent", "step").split(" and "))  # The two are equal here.
    assert {x for x in parts if "heat" not in x} == {"queue ≥ 7", "step ≥ 5"}
    (heat,) = (x for x in parts if "heat" in x)
    assert float(heat.removeprefix("heat > ")) == pytest.approx(0.5, abs=0.02)
    assert rest == ["100%", "100%", "divert", "admit"]
    assert percent(often) == pytest.approx(7.5, abs=2)
    assert percent(section.lines[0]) == pytest.approx(92.5, abs=2)
    assert "chance" not in " ".join(section.lines)


def test_amounts_agree_within_the_stated_tolerance_and_keep_their_direction(contrast):
    def ours(observation):
        queue = observation[0]
        return [queue + 0.1 + 3 * (queue <= 1) - 3 * (queue == 9)]

    (section,) = contrast(ours, lambda o: [o[0]], space=spaces.Box(0, 20, (1,)), names=["dose"])
    assert "amounts within 0.5 as equal" in section.lines[0]
    assert percent(section.lines[0]) == pytest.approx(70, abs=4)
    low, high = section.tables[0].rows
    assert (low[0], low[2], high[0], high[4:]) == ("queue ≤ 1", "100%", "queue is 9", ["6.1", "9"])


def test_a_few_wild_amounts_do_not_widen_the_tolerance():
    ours = np.repeat([2.0, 3.0, 100.0], [50, 45, 5])
    assert Part("retention", ours, ours, np.full(100, 2.0)).differs.mean() == 0.5


CHOICES = spaces.MultiDiscrete([2, 3], start=[0, 5])
MIXED = spaces.Dict(dose=spaces.Box(0, 1, ()), gear=spaces.Discrete(3, start=5))


@pytest.mark.parametrize(
    ("space", "names", "act", "part", "done"),
    [
        (CHOICES, ["divert", "gear"], lambda x: [1, 5 + x], "gear", ["6", "5"]),
        (CHOICES, ["no", "yes", *"abc"], lambda x: [1, 5 + x], "a / b / c", ["b", "a"]),
        (spaces.MultiBinary(2), None, lambda x: [1, x], "action[1]", ["1", "0"]),
        (MIXED, None, lambda x: {"dose": 0.5, "gear": 5 + x}, "action[gear]", ["6", "5"]),
        (MIXED, None, lambda x: {"dose": x / 2, "gear": 6}, "action[dose]", ["0.5", "0"]),
    ],
)
def test_each_part_is_counted_by_itself(contrast, space, names, act, part, done):
    rules = (lambda o: act(int(3 <= o[0] <= 4))), lambda o: act(0)
    whole, own = contrast(*rules, episodes=50, space=space, names=names)
    differing, same = whole.tables[0].rows
    assert (differing[0], same[1], own.title) == (part, "100%", f"Where {part} differs")
    assert percent(differing[1]) == percent(whole.lines[0]) == pytest.approx(80, abs=6)
    ((when, *_, ours, theirs),) = own.tables[0].rows
    assert [when, ours, theirs] == ["queue is 3 to 4", *done]


def test_both_are_given_the_mask(contrast):
    (section,) = contrast(Diverts, lambda o, mask: int(not mask[0]), episodes=50, masked=True)
    assert section.tables[0].rows[0][0] == "queue is 7"


@pytest.mark.parametrize("ours", [admit, Counting()], ids=["stateless", "stateful"])
def test_a_rule_with_a_state_is_asked_in_its_own_episodes(contrast, ours):
    (section,) = contrast(ours, Counting(), episodes=50)
    assert "episodes under your rule" in section.lines[0]
    assert "has a state, so it cannot be asked" in section.lines[1]
    if ours is admit:
        assert section.tables[0].rows[0][:3] == ["risk cost spent is 3", "10%", "100%"]
    else:
        assert (percent(section.lines[0]), section.tables) == (100, [])


def test_a_rule_that_fails_only_where_the_policy_goes_is_asked_in_its_own_episodes():
    class Echo(Ward):
        def step(self, action):
            seen, *rest = super().step(action)
            return np.float32([action, seen[1]]), *rest

        def observe(self):
            return np.float32([0, self.np_random.random()]), {}

    with opened(Echo) as sampler:
        answers = ask_both(sampler, Policy(sampler.spec), Rule.of(lambda o: [0][int(o[0])]), 50)
    assert answers.rule_led
    assert "raised IndexError" in answers.failure
    assert not answers.theirs.any()
    lines = contrast_section.contrast_sections(answers)[0].lines
    assert "Your rule failed in the policy's episodes" in lines[1]
    assert percent(lines[2]) == pytest.approx(50, abs=8)  # An untrained policy tosses a coin.


def test_the_rule_is_given_sums_that_the_policy_is_not():
    class Two(Ward):
        def step(self, action):
            *rest, _ = super().step(action)
            return *rest, {"delay": 1.0, "damage": 2.0}

    with closing(cvar_torch.api.make_sampler(Two)) as sampler:
        sampler.fit_checks(1, None)
        sampler.choose_costs(("delay", "damage"))
        sampler.prepare(limited=True)
        policy = Policy(replace(sampler.spec, costs=("delay",), levels=Levels(0, 1, 4)))
        answers = ask_both(sampler, policy, Rule.of(lambda o, spent: int(spent["damage"] > 9)), 5)
    assert (answers.theirs[:, 0] == (answers.step >= 5)).all()


@pytest.mark.parametrize("space", [spaces.Discrete(3, start=5), CHOICES, MIXED])
def test_a_memory_is_shown_actions_as_it_keeps_its_own(space):
    with opened(lambda: Ward(space)) as sampler:
        policy = Policy(sampler.spec)
        for chunk in sampler.sample(policy, 3, 0, trace=True):
            kept = policy.actions.numbers(chunk.trace.draw).float()
            torch.testing.assert_close(_remembered(policy, chunk.trace), kept)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 8), st.sets(st.integers(0, 5), min_size=1, max_size=5))
def test_the_tree_finds_a_condition_and_nothing_in_noise(seed, level, states):
    rng = np.random.default_rng(seed)
    x, state, idle = rng.integers(10, size=3000), rng.integers(6, size=3000), rng.normal(size=3000)
    features = [Feature.of("x", x * 1.0), Feature.of("idle", idle)]
    features.append(Feature.of("state", state * 1.0, "abcdef"))
    holds = (x >= level) & np.isin(state, list(states))
    (leaf,) = (own for own in leaves(features, 1 * holds) if holds[own.rows].any())
    assert leaf.rows.tolist() == np.flatnonzero(holds).tolist()
    assert f"x ≥ {level}" in leaf.words(features)
    assert len(leaves(features, rng.integers(2, size=3000))) == 1


def test_a_share_is_not_rounded_to_all_or_nothing():
    shown = [share(x) for x in (0, 0.0004, 0.004, 0.5, 0.996, 0.9996, 1)]
    assert shown == ["0%", "under 0.1%", "0.4%", "50%", "99.6%", "over 99.9%", "100%"]


def test_a_table_is_told_in_its_names_and_a_lost_rule_costs_only_its_section(cli, monkeypatch):
    rows = "s{0},{2},s{1},0.5,1,0\ns{0},{2},s{1},0.5,1,4\ns{0},safe,s{1},1,2,0\n"
    table = "".join(rows.format(leg, leg + 1, "bold") for leg in range(3))
    Path("legs.csv").write_text("state,action,next_state,probability,cost,risk_cost\n" + table)
    rules = f"rule={__name__}:wary", f"compare={__name__}:bold"
    cli.ok("evaluate", *rules, "env.path=legs.csv", "episodes=200", "hydra.run.dir=e")
    page = page_of(Path("e"), "episodes=400")
    when, *_, ours, theirs = page.texts[page.texts.index("When") + 6 :][:6]
    assert set(when.split(" and ")) == {"state is s2", "risk cost spent ≥ 4"}
    assert (ours, theirs) == ("safe", "bold")
    assert {"action, by state", "action, by risk cost spent"} <= set(page.texts)
    assert "your rule: safe" in page.drawn

    for fault, words in ((broken, "no such ward"), (None, "cannot import")):
        with monkeypatch.context() as patch:
            module = sys.modules[__name__]
            patch.setattr(module, "bold", fault) if fault else patch.delattr(module, "bold")
            patch.setattr("cvar_torch.reporting.canvas.Figure.savefig", no_picture)
            page = page_of(Path("e"), "episodes=20")
        why = page.texts[page.texts.index("What the rule does differently from your rule") + 1]
        assert why.startswith("Your rule could not be run")
        assert words in why
        assert "The worst episodes" in page.texts


def no_picture(figure, buffer, **_):
    buffer.write("<svg></svg>")


@pytest.mark.slow
def test_a_saved_run_leads_with_its_summarys_advice(tmp_path, monkeypatch):
    """Nothing changes the cost, so no policy beats the rule."""
    monkeypatch.setattr("cvar_torch.reporting.canvas.Figure.savefig", no_picture)
    run = cvar_torch.train_policy(
        lambda: Ward(spaces.MultiDiscrete([2, 2]), ["divert", "standby"]),
        limit=20,
        compare=lambda o: [0, 1],
        algorithm="ppo_cvar",
        budget=cvar_torch.Budget(steps=2000),
        progress=False,
    )
    folder = Path(run.save(tmp_path / "run"))
    page = Parsed(cvar_torch.reporting.write_report(folder, episodes=20))
    advice = str(run).splitlines()[0]
    assert advice.startswith("Keep your rule")
    headline = page.texts.index(advice.partition(". ")[0].rstrip("."))
    verdict = json.loads((folder / "result.json").read_text())["verdict"].replace("_", " ")
    assert headline < page.texts.index(f"Verdict: {verdict}") < page.texts.index("Expected cost")
    assert "The verdict and figures below are the trained policy's." in page.text
    assert {"Where divert differs", "Where standby differs"} <= set(page.texts)
    assert "action[0]" not in page.text


@pytest.mark.parametrize(("limit", "same"), [(15, True), (40, False)], ids=["kept", "changed"])
@pytest.mark.slow
def test_a_tuned_run_leads_with_its_values(cli, limit, same):
    shop = "env.factory=examples.shop:Shop", "rule=examples.shop:order_up_to"
    search = f"risk.limit={limit}", "parameters={level:[10,40]}", "budget.steps=100000"
    out = cli.ok("tune", *shop, *search, "hydra.run.dir=t")
    page, result = page_of(Path("t"), "episodes=0"), cli.result("t")
    assert (result["parameters"] == {"level": 22}) == same
    headline = page.texts[page.texts.index("examples.shop:Shop") + 2]
    assert f"level={result['parameters']['level']}" in headline
    assert any(line.startswith(headline) for line in out.splitlines())
    assert ("as given" in page.drawn, "policy" in page.drawn) == (not same, False)
