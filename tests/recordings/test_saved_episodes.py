"""Saved episodes are whole ones of the policy, the worst are the worst, and a GIF shows them."""

import csv
from itertools import groupby
from typing import ClassVar

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from PIL import Image, ImageSequence

from cvar_torch.envs.table_builder import build_table
from cvar_torch.policies import Policy
from cvar_torch.recordings.picking import Picker, stepwise
from cvar_torch.sampling.making import make_sampler

LEGS = [
    (f"s{leg}", action, f"s{leg + 1}", chance, cost, risk * (leg + 1))
    for leg in range(3)
    for action, chance, cost, risk in (("free", 0.7, 0, 0), ("free", 0.3, 0, 1), ("toll", 1, 1, 0))
]


class Lamp(gymnasium.Env):
    """Each step adds 0 to 9 at random. The picture's red is the step, and its green the sum."""

    metadata: ClassVar = {"render_modes": ["rgb_array"], "render_fps": 4}
    observation_space, action_space = gymnasium.spaces.Discrete(5), gymnasium.spaces.Discrete(2)

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = self.total = 0
        return 0, {}

    def step(self, action):
        added = int(self.np_random.integers(5)) + 5 * action
        self.t, self.total = self.t + 1, self.total + added
        return self.t, -1.0, self.t == 4, False, {"cost": added, "pushes": action}

    def render(self):
        return np.full((4, 4, 3), (self.t, self.total, 0), np.uint8)


def dark():
    return Lamp()


def push(observation):
    return observation % 2


def episodes_in(folder):
    with open(folder / "episodes.csv", newline="", encoding="utf-8") as file:
        rows = groupby(csv.DictReader(file), lambda row: row["episode"])
        return {name: list(steps) for name, steps in rows}


def test_the_picker_keeps_the_worst_and_the_median_of_all_chunks():
    sampler = make_sampler(build_table(LEGS))
    policy, sums = Policy(sampler.spec), []
    picker = Picker(policy, 7, [0])
    for seed in range(5):
        for chunk in stepwise(sampler).sample(policy, 40, seed, trace=True):
            picker.add(chunk)
            sums += chunk.risk_cost.tolist()
    worst = picker.worst(0)
    assert [path.risk_costs.sum() for path in worst] == sorted(sums)[:-8:-1]
    assert [sums[path.number] for path in worst] == sorted(sums)[:-8:-1]
    assert {path.risk_costs.sum() for path in picker.typical} == {np.median(sums)}


def test_a_tables_episodes_follow_its_rows(cli, tmp_path):
    lines = ["state,action,next_state,probability,cost,risk_cost"]
    (tmp_path / "legs.csv").write_text("\n".join(lines + [",".join(map(str, r)) for r in LEGS]))
    cli.train("run", "env.path=legs.csv", "risk=none", "risk.limit=9")
    out = cli.ok(
        "evaluate", "run=run", "episodes=2000", "save_episodes=2", "gif=true", "hydra.run.dir=e"
    )
    assert "There is no GIF. Only a Gymnasium environment renders." in out
    saved = episodes_in(tmp_path / "e")
    assert list(saved) == ["typical_1", "typical_2", "worst_1", "worst_2"]
    assert [row["total_risk_cost"] for row in saved["worst_1"]] == ["1.0", "3.0", "6.0"]
    possible = {(state, action, cost, risk) for state, action, _, _, cost, risk in LEGS}
    for steps in saved.values():
        assert [row["state"] for row in steps] == ["s0", "s1", "s2"]
        taken = {(r["state"], r["action"], float(r["cost"]), float(r["risk_cost"])) for r in steps}
        assert taken <= possible


@pytest.mark.slow_except("run=run")
@pytest.mark.parametrize("subject", ["run=run", f"rule={__name__}:push"])
def test_a_gif_shows_the_episode_that_the_csv_lists(cli, tmp_path, monkeypatch, subject):
    monkeypatch.setitem(gymnasium.registry, "Lamp-v0", EnvSpec("Lamp-v0", Lamp))
    env = ["env.id=Lamp-v0"]
    if subject == "run=run":
        cli.train("run", *env, "risk.limit=30", "budget.episodes=300", "algorithm=pg_cvar_mb")
        env = []
    limits = "limits=[{limit:40},{cost:pushes,kind:mean,limit:9}]"
    cli.ok("evaluate", subject, *env, limits, "episodes=300", "gif=true", "hydra.run.dir=e")
    saved = episodes_in(tmp_path / "e")
    assert list(saved) == ["typical_1", "worst_C_1", "worst_pushes_1"]
    for name, steps in saved.items():
        with Image.open(tmp_path / "e" / f"{name}.gif") as film:
            shown = [x.convert("RGB").getpixel((0, 0))[:2] for x in ImageSequence.Iterator(film)]
        assert shown == list(enumerate([0, *(float(row["total_risk_cost"]) for row in steps)]))


def test_without_pictures_the_csv_and_the_verdict_are_kept(cli, tmp_path):
    rule = [f"rule={__name__}:push", "env=gym", f"env.factory={__name__}:dark", "episodes=50"]
    assert "does not render" in cli.ok("evaluate", *rule, "gif=true", "hydra.run.dir=e")
    assert [row["action"] for row in episodes_in(tmp_path / "e")["worst_1"]] == list("0101")
    assert cli.result("e")["expected_cost"] == 4
    assert "save_episodes must be" in cli.refused("evaluate", *rule, "save_episodes=-1")
