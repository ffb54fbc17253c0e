"""One rule or policy under several settings of its environment."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy import stats

import cvar_torch
from cvar_torch import Budget, InputError, evaluate_policy
from cvar_torch.errors import EnvironmentFailure

SCENARIOS = {"quiet": {"rate": 0.8}, "busy": {"rate": 1.25}, "planned": {}}
TYPED = "scenarios={quiet:{rate:0.8},busy:{rate:1.25},planned:{}}"
WORST_TENTH = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1


class Ward(gymnasium.Env):
    """Beds cost 1 each. The risk cost is the patients less the beds, whose CVaR is known."""

    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Box(0, 40, (1,), np.float64)

    def __init__(self, rate=1.0, spread=1.0, price=1.0):
        self.rate, self.spread, self.price = rate, spread, price

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, beds):
        patients = self.np_random.normal(10 * self.rate, self.spread)
        return 0, -self.price * beds[0], True, False, {"cost": patients - beds[0]}


def open_beds(observation, beds=11.0):
    return [beds]


def cvar(beds, rate=1.0, spread=1.0):
    return 10 * rate + spread * WORST_TENTH - beds


@pytest.mark.parametrize(("limit", "verdict"), [(2, "not_met"), (4, "met")])
def test_each_scenario_has_the_verdict_that_it_has_alone(limit, verdict):
    problem = {"alpha": 0.9, "limit": limit, "episodes": 1000}
    found = evaluate_policy(open_beds, Ward, scenarios=SCENARIOS, **problem)
    alone = evaluate_policy(open_beds, lambda: Ward(rate=0.8), **problem)
    assert (found.verdict, found.worst_scenario) == (verdict, "busy")
    assert [own.verdict for own in found.scenarios.values()] == ["met", verdict, "met"]
    assert found.scenarios["quiet"].cvar_upper == alone.cvar_upper
    for name, own in found.scenarios.items():
        assert own.cvar_lower < cvar(11, **SCENARIOS[name]) < own.cvar_upper
    first, _, *rows = str(found).splitlines()
    assert "The worst of 3 scenarios is busy." in first
    assert [row.split()[0] for row in rows[:3]] == list(SCENARIOS)


def test_scenarios_lie_over_the_environments_own_arguments_and_go_on():
    env = cvar_torch.GymEnvironment(factory=Ward, kwargs={"price": 2.0, "rate": 0.5})
    scenarios = {"own": None, "dear": {"price": 4.0}}
    options = {"episodes": 100, "scenarios": scenarios, "compare": lambda _: [10.0]}
    first = evaluate_policy(open_beds, env, **options)
    assert [own.expected_cost for own in first.scenarios.values()] == pytest.approx([22, 44])
    assert (first.expected_cost, first.mean_risk) == pytest.approx((33, -6), abs=0.4)
    assert first.comparison.differences[0].difference == pytest.approx(3)
    again = evaluate_policy(open_beds, env, go_on=first, **options)
    assert [own.outcomes.count for own in again.scenarios.values()] == [200, 200]


class Gamble(cvar_torch.Simulator):
    noise_size = horizon = 1
    observation_space = action_space = gymnasium.spaces.Box(0, 1, (1,))

    def __init__(self, spread=1.0):
        self.spread = spread

    def reset(self, noise):
        return noise * 0

    def step(self, state, action, noise, t):
        return cvar_torch.Transition(state, action[:, 0], self.spread * noise[:, 0])


def test_a_simulator_takes_them_as_its_own_arguments(cli):
    scenarios = {"wild": {"spread": 3.0}, "calm": {}}
    found = evaluate_policy(lambda _: [0.0], Gamble, 0.9, episodes=2000, scenarios=scenarios)
    assert (found.worst_scenario, found.cvar) == ("wild", pytest.approx(3 * WORST_TENTH, rel=0.1))
    Path("own.py").write_text("def rule(observation):\n    return [0.0]")
    problem = f"env._target_={__name__}.Gamble", "rule=own:rule", "risk.alpha=0.9", "episodes=2000"
    cli.ok("evaluate", *problem, "scenarios.wild.spread=3", "hydra.run.dir=run")
    assert cli.result("run")["cvar"] == pytest.approx(found.cvar)


@pytest.mark.parametrize(
    ("env", "scenarios", "error", "message"),
    [
        (Ward, {}, InputError, "must name each one's settings"),
        (Ward, {"rate": 1.2}, InputError, "The scenario rate must hold settings"),
        (Ward, "absent.yaml", InputError, "or a YAML file"),
        (Ward(), SCENARIOS, InputError, "not one that is made already"),
        (Ward, {"a": {}, "b": {"rat": 1}}, EnvironmentFailure, "In the scenario b: .*'rat'"),
    ],
)
def test_bad_scenarios_are_named(env, scenarios, error, message):
    with pytest.raises(error, match=message):
        evaluate_policy(open_beds, env, episodes=10, scenarios=scenarios)


def test_training_refuses_them_and_says_what_to_do(cli):
    with pytest.raises(InputError, match="Train on the worst one"):
        cvar_torch.train_policy(Ward, 0.9, 2, scenarios=SCENARIOS)
    for command in ("train", "frontier"):
        assert "Train on the worst one" in cli.refused(command, TYPED)


@pytest.mark.slow
def test_the_command_keeps_a_files_scenarios_and_reports_on_them(cli):
    Path("cases.yaml").write_text("quiet: {rate: 8e-1}\n<busy>: {rate: 1.25}\nplanned:\n")
    problem = f"env.factory={__name__}:Ward", f"rule={__name__}:open_beds", "risk.alpha=0.9"
    command = "evaluate", *problem, "risk.limit=2", "episodes=400", "scenarios=cases.yaml"
    done = cli.run(*command, "strict=true", "save_episodes=1", "hydra.run.dir=first")
    assert (done.code, "is <busy>." in done.out) == (3, True)
    assert len(list(Path("first").glob("*episodes.csv"))) == 3
    Path("cases.yaml").unlink()
    cli.ok("evaluate", "run=first", "risk.limit=5", "episodes=400", "hydra.run.dir=again")
    result = cli.result("again")
    assert (result["verdict"], list(result["scenarios"])) == ("met", ["quiet", "<busy>", "planned"])
    cli.ok("evaluate", "run=first", "scenarios=null", "episodes=400", "hydra.run.dir=plain")
    assert cli.result("plain")["cvar"] == pytest.approx(cvar(11), abs=0.3)
    cli.ok("report", "run=first", "episodes=0")
    page = Path("first/report.html").read_text()
    assert "<td>rate=1.25</td>" in page
    assert "&lt;busy&gt;</text>" in page


@pytest.mark.slow
def test_tuning_keeps_the_limit_in_the_scenario_that_binds(tmp_path, cli):
    """The most patients come in one scenario, and the worst tail in another."""
    scenarios = {"busy": {"rate": 1.2, "price": 3.0}, "erratic": {"spread": 3.0}, "planned": {}}
    least = cvar(0, spread=3.0) - 2
    assert least > cvar(0, rate=1.2) - 2 + 1
    options = {"parameters": {"beds": (5, 30)}, "budget": Budget(steps=40_000)}
    tuned = cvar_torch.tune_rule(open_beds, Ward, 0.9, 2, scenarios=scenarios, **options)
    beds, found = tuned.parameters["beds"], tuned.assessment
    assert least < beds < 1.1 * least
    assert (found.worst_scenario, found.expected_cost) == ("erratic", pytest.approx(beds * 5 / 3))
    assert found.verdict != "not_met"
    assert tuned.comparison.differences[0].difference == pytest.approx((beds - 11) * 5 / 3)
    assert tuned.work.steps <= 40_000
    cli.ok(
        "evaluate", f"run={tuned.save(tmp_path / 'tuned')}", "episodes=50", "hydra.run.dir=again"
    )
    assert list(cli.result("again")["scenarios"]) == list(scenarios)


def test_the_tuning_command_takes_them_and_resumes(cli):
    problem = f"env.factory={__name__}:Ward", f"rule={__name__}:open_beds", "risk.alpha=0.9"
    said = cli.ok("tune", *problem, "risk.limit=2", TYPED, "budget.steps=9000", "hydra.run.dir=run")
    assert "The worst of 3 scenarios is busy." in said
    assert cvar(cli.result("run")["parameters"]["beds"], rate=1.25) == pytest.approx(1.5, abs=0.7)
    cli.ok("tune", "resume=run", "budget.steps=10000")
    assert list(cli.result("run")["scenarios"]) == list(SCENARIOS)
