import json
from functools import partial

import numpy as np
import pytest
import torch

from cvar_torch import next_decision
from cvar_torch.api import make_sampler
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import CHARGE, MOVES, Storage
from cvar_torch.errors import InputError
from cvar_torch.policies import Levels, Policy, Spec
from cvar_torch.seeds import seeded

VALUES = np.random.default_rng(0).uniform(-0.05, 0.06, (60, 2)).round(4)


def saved(path, values, names=("S&P 500", "gold"), unit="M"):
    stamps = (np.datetime64("2000-01-01", unit) + np.arange(len(values))).astype("datetime64[m]")
    rows = [f"{day}," + ",".join(map(str, row)) for day, row in zip(stamps, values, strict=True)]
    path.write_text("\n".join(["date," + ",".join(names), *rows]))
    return path


def lively_policy(env, reach):
    """One whose action depends on every input."""
    spec = make_sampler(env).spec
    spec = Spec(
        spec.observation_space, spec.action_space, Levels(-reach, reach / 4, 9), env.horizon
    )
    with seeded(0), torch.no_grad():
        policy = Policy(spec)
        for name, parameter in policy.named_parameters():
            parameter.mul_(100 if name.endswith("head.weight") else 1)
    return policy


def played(env, actions):
    """The state and the risk cost after some actions, on the history from its first row."""
    env = env.on(env.history.scripted())
    state, spent = env.reset(torch.zeros(1, 1)), 0.0
    for t, action in enumerate(actions):
        state, _, risk_cost, _ = env.step(state, torch.tensor([action]), torch.zeros(1, 1), t)
        spent += float(risk_cost)
    return state, spent


def distribution(env, policy, state, spent, t):
    with torch.no_grad():
        return policy(env.observe(state, t), torch.tensor([spent]).double(), torch.tensor([t]))


def test_a_portfolios_decision_is_what_the_policy_does_in_the_simulator(tmp_path):
    env = Portfolio(saved(tmp_path / "a.csv", VALUES), unit="fraction")
    policy = lively_policy(env, 5)
    state, loss = played(env, [[0.8, 0.3, 0.6]] * 2)
    expected = env.weights(policy.actions.decode(distribution(env, policy, state, loss, 2).mean))[0]
    shares = state[0, 2:4].tolist()
    held = dict(zip([*env.assets, "cash"], 1e6 * np.array([*shares, 1 - sum(shares)]), strict=True))
    latest = saved(tmp_path / "b.csv", VALUES[:2, ::-1], ("gold", "S&P 500"))
    found = env.decide(policy, latest, step=2, loss=loss, holdings=held)
    assert [found.weights[name] for name in env.assets] == pytest.approx(expected, abs=1e-5)
    assert sum(found.weights.values()) == pytest.approx(1)
    assert {name: (held[name] + found.trades[name]) / 1e6 for name in held} == pytest.approx(
        found.weights
    )
    assert found.as_of == "2000-02-01"


def test_a_batterys_decision_is_what_the_policy_does_in_the_simulator(tmp_path):
    prices = (2 + 30 * VALUES[:, :1]).round(3)
    env = Storage(saved(tmp_path / "a.csv", prices, ["price"], "h"), efficiency=0.81, horizon=8)
    policy = lively_policy(env, 2)
    state, spent = played(env, [CHARGE] * 3)
    expected = distribution(env, policy, state, spent, 3).probs[0]
    latest, paid = saved(tmp_path / "b.csv", prices[:4], ["price"], "h"), prices[1:4].sum() / 0.9
    decide = partial(env.decide, policy, latest, step=3, charge=3, loss=paid)
    assert [decide().chances[move] for move in MOVES] == pytest.approx(expected, abs=1e-5)
    trades = {(found.move, round(found.buy, 4)) for found in (decide(seed=s) for s in range(25))}
    assert trades == {("charge", 1.1111), ("hold", 0), ("discharge", -0.9)}
    assert decide().hour == 4
    with pytest.raises(InputError, match="must end with 6 hours"):
        decide(step=5)
    with pytest.raises(InputError, match="charge after 3 steps"):
        decide(charge=3.5)


def test_a_retention_is_what_the_policy_does_in_the_simulator(tmp_path):
    claims = (100 * np.abs(VALUES[:, :1])).round(2)
    env = Reinsurance(saved(tmp_path / "a.csv", claims, ["claims"]))
    policy = lively_policy(env, 10)
    state, spent = played(env, [[0.3]] * 2)
    action = policy.actions.decode(distribution(env, policy, state, spent, 2).mean)
    found = env.decide(
        policy, saved(tmp_path / "b.csv", claims[:2], ["claims"]), step=2, loss=spent
    )
    assert found.retention == pytest.approx(float(env.retention(action)), rel=1e-5)
    ceded = (claims[:48] - found.retention).clip(min=0).mean()
    assert found.premium == pytest.approx(1.5 * ceded, abs=1e-4)


@pytest.mark.parametrize(
    ("names", "unit", "position", "message"),
    [
        (("S&P 500", "oil"), "M", {}, "lacks 'gold' and has 'oil'"),
        (("S&P 500", "gold"), "D", {}, "same frequency"),
        (("S&P 500", "gold"), "M", {"holdings": {"oil": 1}}, "names 'oil'"),
        (("S&P 500", "gold"), "M", {"holdings": "gold:-1"}, "holdings.gold"),
        (("S&P 500", "gold"), "M", {"step": 1}, "value of what is held"),
        (("S&P 500", "gold"), "M", {"step": 12}, "from 0 to 11"),
        (("S&P 500", "gold"), "M", {"loss": 5000}, "first wealth of 100"),
        (("S&P 500", "gold"), "M", {"charge": 1}, "has no charge"),
    ],
)
def test_wrong_data_or_a_wrong_position_is_refused(tmp_path, names, unit, position, message):
    env = Portfolio(saved(tmp_path / "a.csv", VALUES), unit="fraction")
    latest = saved(tmp_path / "b.csv", VALUES[:9], names, unit)
    with pytest.raises(InputError, match=message):
        env.decide(lively_policy(env, 5), latest, **position)


def test_the_command_decides_from_a_file_that_has_grown(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(Portfolio, "forms", lambda self: [])
    saved(tmp_path / "a.csv", VALUES[:50])
    options = "env=portfolio", "env.path=a.csv", "env.unit=fraction", "env.horizon=2"
    cli.train("run", *options, "budget.iterations=2")
    saved(tmp_path / "a.csv", VALUES)
    position = "step=1", "loss=2", "holdings={S&P 500:700,cash:300}"
    said = cli.ok("decide", "run=run", "env.path=a.csv", *position, "out=next.json")
    found = next_decision("run", "a.csv", step=1, loss=2, holdings={"S&P 500": 700, "cash": 300})
    assert "up to 2004-12-01" in said
    assert str(found) in said
    assert json.loads((tmp_path / "next.json").read_text())["trades"] == pytest.approx(found.trades)
    assert "env.fee cannot be set" in cli.refused("decide", "run=run", "env.fee=0")
