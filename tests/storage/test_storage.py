import json
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import write_user_files

from cvar_torch import load_policy, save_policy
from cvar_torch.errors import InputError
from cvar_torch.policies import MLP, Levels, Policy, Spec
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.storage import archive
from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.files import FORMAT, DamagedError
from cvar_torch.storage.results import MOST_POINTS, describe_distribution
from cvar_torch.storage.run_folder import RunFolder

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1"
BOX = spaces.Box(np.array([-np.inf, 0]), np.array([1.5, np.inf]), dtype=np.float64)
NESTED = spaces.Dict([("z", BOX), ("a", spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(2)]))])
PACKED = archive.pack("policy", {"weights": torch.arange(9.0), "count": np.int64(3)})


@pytest.mark.parametrize(
    ("observations", "actions"),
    [
        (spaces.Discrete(4, start=-1), spaces.Discrete(3, start=5)),
        (NESTED, spaces.MultiDiscrete([[2, 3]], start=[[1, 0]])),
        (spaces.Box(0, 255, (2, 2), np.uint8), spaces.Box(-2, 3, (2,))),
    ],
)
def test_a_saved_policy_acts_as_it_did(tmp_path, observations, actions):
    torch.manual_seed(0)
    policy = Policy(Spec(observations, actions, Levels(-1.0, 0.5, 6), horizon=9))
    for parameter in policy.parameters():
        parameter.data.normal_(std=0.3)
    if policy.normaliser is not None:
        policy.normaliser.update(3 + torch.randn(20, policy.spec.observation_size))
    file, stream = save_policy(policy, tmp_path), torch.get_rng_state()
    loaded = load_policy(file)
    assert torch.equal(stream, torch.get_rng_state())
    assert loaded.spec == policy.spec
    observations.seed(0)
    seen, taken = [observations.sample() for _ in range(20)], []
    for actor in (policy, loaded):
        torch.manual_seed(1)
        taken.append([actor.act(observation, spent=0.7, step=2) for observation in seen])
    np.testing.assert_array_equal(*taken)


def test_a_network_that_cannot_be_imported_must_be_given(tmp_path):
    class Local(MLP):
        pass

    policy = Policy(Spec(BOX, spaces.Discrete(2)), partial(Local, hidden=[3]))
    file = save_policy(policy, tmp_path / "local.pt")
    with pytest.raises(InputError, match="network=MyNetwork"):
        load_policy(file)
    with pytest.raises(InputError, match="do not fit"):
        load_policy(file, Local)
    torch.testing.assert_close(load_policy(file, policy.factory).state_dict(), policy.state_dict())


def test_loading_finds_the_users_module_and_imports_neither_hydra_nor_numba(cli, monkeypatch):
    write_user_files()
    cli.train("run", "policy._target_=mine.Net", "env.path=roads.csv", "risk.limit=4")
    monkeypatch.chdir("run/checkpoints")
    code = (
        "import sys, cvar_torch; print(cvar_torch.load_policy('..').act('home', 0.0, 0));"
        "assert not {'hydra', 'omegaconf', 'numba', 'tensorboard'} & set(sys.modules)"
    )
    outcome = cli.finish(cli.start(sys.executable, "-c", code))
    assert outcome in [(0, "short\n", ""), (0, "long\n", "")]


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.integers(0, len(PACKED) - 1), st.integers(0, 7))
def test_any_flipped_bit_or_cut_is_noticed(place, bit):
    flipped = bytearray(PACKED)
    flipped[place] ^= 1 << bit
    for content in (bytes(flipped), PACKED[:place]):
        with pytest.raises(DamagedError):
            archive.unpack("policy", content, Path("policy.pt"))


def test_a_file_is_refused_if_it_is_newer_of_another_kind_or_holds_objects():
    assert archive.unpack("policy", PACKED, Path("p"))["count"] == 3
    for content, words in [
        (archive.pack("policy", {"format": FORMAT + 1}), "Upgrade"),
        (archive.pack("checkpoint", {}), "is a checkpoint, not a policy"),
        (archive.pack("policy", {"object": Path("x")}), "holds pathlib"),
    ]:
        with pytest.raises(InputError, match=words):
            archive.unpack("policy", content, Path("p"))


def test_a_thinned_distribution_keeps_its_mean_and_its_tail():
    sample = np.random.default_rng(0).lognormal(size=60_000)
    record = describe_distribution(Outcomes.of(sample, sample))
    values, shares = np.array(record["values"]), np.array(record["probabilities"])
    assert len(values) <= MOST_POINTS
    assert (np.diff(values) > 0).all()
    assert (shares.sum(), values @ shares) == pytest.approx((1, sample.mean()))
    worst = np.sort(sample)[-60:]
    cvar = worst[0] + shares @ np.maximum(values - worst[0], 0) / 0.001
    assert cvar == pytest.approx(worst.mean(), rel=1e-4)


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
def test_a_run_of_every_format_still_opens(cli, number):
    shutil.copytree(FORMAT_1.with_name(f"format_{number}"), "run")
    run = RunFolder("run")
    saved = run.result()
    assert load_policy(run.path).act("home") in ("short", "long")
    assert sum(run.distribution()["probabilities"]) == pytest.approx(1)
    assert read_scalars(run.path)["cost/mean"][-1][0] == saved["iterations"]
    cli.ok("solve", "run=run", "policy=run/policy.pt", "hydra.run.dir=solved")
    assert cli.result("solved")["policy"]["cvar"] == pytest.approx(saved["exact"]["cvar"])
    assert "Verdict" in cli.ok("evaluate", "run=run")
    more = saved["iterations"] + 5
    cli.ok("train", "resume=run", f"budget.iterations={more}")
    assert run.result()["iterations"] == more


def test_a_run_of_a_later_format_is_refused(cli):
    shutil.copytree(FORMAT_1, "run")
    Path("run/run.json").write_text(
        json.dumps(RunFolder("run").manifest() | {"format": FORMAT + 1})
    )
    assert "Upgrade cvar_torch" in cli.refused("train", "resume=run")
