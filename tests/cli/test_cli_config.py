import re
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from runs import ROADS, write_user_files

from cvar_torch.algorithms import Algorithm
from cvar_torch.api import make_sampler
from cvar_torch.cli.build import build_problem, build_risk
from cvar_torch.cli.location import config_dir
from cvar_torch.cli.settings import build_settings
from cvar_torch.storage.events import read_scalars
from cvar_torch.storage.run_folder import RunFolder

OPTIONS = sorted(f"{path.parent.name}={path.stem}" for path in config_dir().glob("*/*.yaml"))
NEEDS = {
    "env=table": ["env.path=roads.csv", "risk.limit=1"],
    "env=gym": ["env.id=CartPole-v1", "risk.limit=1"],
    "env=custom": ["env._target_=cvar_torch.applications.short_put.ShortPut", "risk.limit=1"],
}


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_builds(cli, option):
    write_user_files()
    with initialize_config_dir(str(config_dir()), version_base="1.3"):
        config = OmegaConf.to_container(compose("train", [option, *NEEDS.get(option, [])]))
    settings = build_settings(config)
    assert isinstance(settings.algorithm, Algorithm)
    env, _ = build_problem(config["env"])
    assert build_risk(config["risk"], env)[0].limit is not None
    if option.startswith("env="):
        make_sampler(env).close()


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_has_a_line_of_help(option):
    text = (config_dir() / f"{option.replace('=', '/')}.yaml").read_text()
    assert re.match(r"(# @package.*\n)?# \w", text)


@pytest.mark.parametrize("name", ["paper_sa", "paper_mb"])
def test_the_papers_algorithms_stay_plain(cli, name):
    out = cli.train("run", f"+experiment={name}")
    run = RunFolder("run")
    used, config = run.manifest()["resolved"], run.config()
    assert "meet all of the paper's conditions" in out
    assert [used[key] for key in ("multiplier", "baseline", "optimizer")] == [
        "DualAscent",
        "MeanBaseline",
        "SGD",
    ]
    off = ["entropy.scale", "policy.budget_aware", "training.normalise", "training.select"]
    assert not any(used[key] for key in off)
    assert not used.get("var.scaled")
    for key in ("algorithm", "var", "multiplier", "gamma", "beta", "entropy", "training"):
        assert None not in config[key].values(), f"{key} is left to a default that may change"


def test_any_scheduler_serves_a_timescale(cli):
    cli.train("run", "beta._target_=torch.optim.lr_scheduler.ExponentialLR", "beta.gamma=0.5")
    (_, first), (_, second) = read_scalars(RunFolder("run").path)["step_size/beta"][:2]
    assert second == pytest.approx(first / 2)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("risk.alpha=95", "risk.alpha must be a finite number above 0 and below 1"),
        ("risk.alpa=0.9", "Did you mean risk.alpha? The settings of risk are alpha, cap"),
        ("+risk.alpa=0.9", "Unknown setting risk.alpa"),
        ("sed=1", "Did you mean seed?"),
        ("+sed=1", "Did you mean seed?"),
        ("budgets.steps=1", "Did you mean budget?"),
        ("risk.limit=high", "risk.limit must be a finite number"),
        ("risk.limit=1,2", "--multirun"),
        ("risk.limit", "Cannot read risk.limit"),
        ("risk.limit=${nothing}", "nothing"),
        ("algorithm=ppo", "algorithm must be one of auto, "),
        ("experiment=paper", "experiment must be one of paper_mb, paper_sa"),
        ("+algorithm.bach=3", "Did you mean algorithm.batch?"),
        ("algorithm.batch=-3", "algorithm.batch must be"),
        ("policy.hidden=[8]", "name it first, with policy=NAME"),
        ("policy=mlp policy.hidden=wide", "policy.hidden must be a list"),
        ("policy=gaussian", "policy=gaussian needs Box actions"),
        ("env=gym env.id=Pendulum-v1 risk=none policy=mlp", "policy=mlp needs discrete actions"),
        ("policy.budget_aware=maybe", "policy.budget_aware must be true or false"),
        ("policy._target_=absent.Net", "cannot import absent.Net: No module named 'absent'"),
        ("policy._target_=mine.Net policy.widht=3", "Did you mean policy.width?"),
        ("policy._target_=mine.Net policy.width=wide", "policy: Net raised TypeError"),
        ("env._target_=mine.Bet env.sprad=3", "Did you mean env.spread?"),
        ("env._target_=mine.Walk", "risk.limit is not set"),
        ("env=custom", "env._target_ is not set"),
        ("multiplier._target_=torch.nn.ReLU", "must be a Multiplier"),
        ("zeta1.power=-1", "zeta1.power must be"),
        ("sampling=importance sampling.mu.delay=0", "sampling.mu.delay must be"),
        ("sampling=importance sampling.form=noise", "needs a batched simulator"),
        ("optimizer=sgd optimizer.momentum=-1", "optimizer: SGD raised ValueError"),
        ("optimizer=sgd +optimizer.lr=1", "Set gamma.scale"),
        ("budget.steps=0", "budget.steps must be a whole number"),
        ("budget=5", "budget"),
        ("seed=-1", "seed must be"),
        ("threads=0", "threads must be"),
        ("device=abacus", "device must be cpu"),
        ("checkpoint.keep=1", "checkpoint.keep must be"),
        ("env=table", "env.path is not set"),
        ("env=table env.path=absent.csv risk.limit=1", "absent.csv"),
        ("env=table env.path=roads.csv", "risk.limit is not set"),
        ("env=table env.path=roads.csv env.start=moon risk.limit=1", "moon"),
        ("env.path=negative.csv risk.limit=1", "is negative"),
        ("env.path=short.csv risk.limit=1", "sum"),
        ("env.path=endless.csv risk.limit=1", "terminal"),
        ("resume=absent", "absent does not exist"),
        ("resume=.", "is not a run's folder"),
        ("warm_start=roads.csv", "is not a policy"),
        ("hydra.run.dir=roads.csv/run", "roads.csv"),
    ],
)
def test_bad_input_gets_one_clear_message_before_any_file_is_written(cli, arguments, words):
    write_user_files()
    Path("negative.csv").write_text(ROADS.replace("0.1", "-0.1").replace("0.9", "1.1"))
    Path("short.csv").write_text(ROADS.replace("0.9", "0.5"))
    Path("endless.csv").write_text(ROADS.replace("work", "home"))
    assert words in cli.refused("train", *cli.small, *arguments.split())
    assert not list(Path().glob("outputs/*"))


def test_the_traceback_can_be_asked_for(cli, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match=r"risk\.alpha"):
        cli.run("train", "risk.alpha=2")
