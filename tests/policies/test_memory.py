import json
import signal

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from memory_toys import Copying, Cue, Gru, Lstm
from runs import after_iteration, assert_same_run
from small_problems import random_policy
from user_toys import ROADS, Endless

from cvar_torch import Budget, Episode, InputError, build_table, evaluate_policy, train_policy
from cvar_torch.algorithms.decisions import decisions_of
from cvar_torch.api import make_sampler
from cvar_torch.exporting import export_policy, programs
from cvar_torch.lagrangian import Objective
from cvar_torch.policies import Policy, Spec, recurrent
from cvar_torch.policies.history import RECENT, SPANS
from cvar_torch.seeds import seeded


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 1)), min_size=1, max_size=12))
def test_the_history_is_what_its_definition_says(steps):
    memory = Policy(Spec(spaces.Box(-9, 9, (1,)), spaces.Discrete(2)), recurrent).memory
    seen, taken = np.array([x for x, _ in steps]), np.eye(2)[[a for _, a in steps]]
    runs = list(torch.arange(len(steps))[:, None])
    states = memory.replayed(torch.tensor(seen)[:, None], torch.tensor(taken), runs)

    def average(span):
        plain = min(int(span), len(seen))
        ages = np.arange(len(seen) - plain)[::-1]
        kept = 1 - 1 / span
        return seen[:plain].mean() * kept ** len(ages) + kept**ages @ seen[plain:] / span

    changes, before = np.append(np.diff(seen)[::-1], [0] * RECENT), taken[:-1][::-1]
    wanted = [*changes[:RECENT], *map(average, SPANS), seen[0], seen.max(), seen.min()]
    wanted += list(np.vstack([before, np.zeros((RECENT, 2))])[:RECENT].flat)
    for span in SPANS:
        wanted += list((1 - 1 / span) ** np.arange(len(before)) @ before / span)
    assert memory.summary(states)[-1].numpy() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("network", [Gru, Lstm])
def test_the_score_is_that_of_running_each_episode_alone(network):
    sampler = make_sampler(Cue)
    policy = random_policy(sampler, network)
    trace = (episodes := next(batch := sampler.sample(policy, 9, 0, trace=True))).trace
    scores = np.column_stack([np.arange(9.0), np.zeros(9)])
    decisions = decisions_of(trace.spread(scores), Objective(1.0, 0.0, 0.0))
    wanted = 0
    for episode in range(len(episodes.cost)):
        state = policy.network.initial_state(1)
        state = state if network is Gru else tuple(part.double() for part in state)
        for row in np.flatnonzero(trace.episode == episode):
            logits, state = policy.network(trace.inputs(slice(row, row + 1)), state)
            wanted += episode * logits[0].log_softmax(0)[trace.draw[row]]
    gradient = torch.autograd.grad(wanted, policy.parameters())
    for parts in (
        [decisions],
        decisions.blocks(),
        decisions.minibatches(1, np.random.default_rng(0)),
    ):
        total = sum(part.scores().log_probability @ part.advantage for part in parts)
        torch.testing.assert_close(torch.autograd.grad(total, policy.parameters()), gradient)
    # A run that begins within an episode starts from the state that was stored.
    parts = decisions.minibatches(7, np.random.default_rng(0))
    total = sum(part.scores().log_probability @ part.advantage for part in parts)
    torch.testing.assert_close(total, wanted)
    batch.close()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "network", "algorithm", "steps"),
    [
        (Cue, recurrent, "ppo_cvar", 15_000),
        (Cue, Gru, "replay_cvar", 1_500),
        (Copying(), recurrent, "pg_cvar_mb", 30_000),
        (Copying(), Gru, "pathwise", 20_000),
    ],
)
def test_a_memory_learns_what_no_other_policy_can(env, network, algorithm, steps):
    """Without a memory, Cue costs 0.5 and Copying 0.39."""
    result = train_policy(env, network=network, algorithm=algorithm, budget=Budget(steps=steps))
    assert result.algorithm == algorithm
    assert evaluate_policy(result, env, episodes=300).expected_cost < 0.2


@pytest.mark.slow
def test_an_episode_and_the_exports_carry_the_same_state(tmp_path):
    policy = random_policy(make_sampler(Cue), Gru).float()
    policy.sharpness.fill_(0.999)
    files = export_policy(policy, tmp_path, onnx=programs.has_onnx())
    listed = json.loads(files.manifest.read_text())["inputs"]
    assert [each["name"] for each in listed] == ["observation", "spent", "step", "mask", "state"]
    program = torch.export.load(files.program).module()
    runners = [lambda feed: program(*map(torch.tensor, feed.values()))]
    if files.onnx:
        session = pytest.importorskip("onnxruntime").InferenceSession(files.onnx)
        names = [output.name for output in session.get_outputs()]
        runners.append(lambda feed: dict(zip(names, session.run(names, feed), strict=True)))
    episode, observations = Episode(policy), np.random.default_rng(0).normal(size=(12, 1, 2))
    for run in runners:
        episode.reset()
        feed = dict.fromkeys(["observation", "spent", "step"])
        feed |= {"mask": np.ones((1, 2), bool), "state": np.zeros((1, listed[-1]["shape"][1]))}
        for step, seen in enumerate(observations):
            feed |= {"observation": seen, "spent": np.zeros(1), "step": np.array([step])}
            out = run(feed)
            feed["state"] = np.asarray(out["next_state"])
            assert episode.act(seen[0]) == out["action"][0]
            assert feed["state"] == pytest.approx(episode._state.numpy(), abs=1e-5)
            episode.record(0)
    with pytest.raises(InputError, match=r"has a memory.*Episode"):
        policy.act(observations[0, 0])


def test_a_discrete_observation_and_each_part_of_an_action_are_remembered():
    spec = Spec(spaces.Discrete(3, start=5), spaces.MultiDiscrete([2, 3]))
    with seeded(0):
        policy = Policy(spec, recurrent)
        _, state = policy.act_from(None, 7, 0.0, 0, mask=[0, 1, 1, 0, 0])
    assert state[0, 1:4].tolist() == [0, 0, 1]
    assert state[0, policy.memory.history.own :][:5].tolist() == [0, 1, 1, 0, 0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [
        ("policy=recurrent", "algorithm=replay_cvar", "algorithm.updates=0.05"),
        ("policy._target_=memory_toys.Gru", "algorithm=ppo_cvar", "algorithm.batch=20"),
    ],
)
def test_a_run_with_a_memory_resumes_exactly(cli, choice):
    run = "env=gym", "env.factory=memory_toys:Cue", "risk.limit=4", *choice
    run += "budget.steps=2000", "budget.iterations=4"
    cli.ok("train", *run, "hydra.run.dir=whole")
    with after_iteration(2):
        assert cli.run("train", *run, "hydra.run.dir=cut").code == 128 + signal.SIGTERM
    cli.ok("train", "resume=cut")
    assert_same_run("whole", "cut")


def changed(**methods):
    return type("Mine", (Gru,), methods)


class Undeclared(torch.nn.Module):
    def __init__(self, spec):
        super().__init__()

    def forward(self, inputs, state):
        return state, state


def leaking(self, inputs, state):
    self.calls = getattr(self, "calls", 0) + 1
    return Gru.forward(self, inputs, state + self.calls)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (changed(initial_state=lambda self, n: torch.zeros(16)), "each of n episodes"),
        (changed(initial_state=lambda self, n: None), "must return a tensor"),
        (changed(initial_state=lambda self, n: torch.zeros(n, 3)), "fails on the state"),
        (changed(forward=lambda self, inputs: None), "takes no state"),
        (changed(forward=lambda self, inputs, state: state), "and the next state"),
        (changed(forward=lambda self, _, x: (x[:, :2], x[:, :3])), r"\[6, 3\].*\[6, 16\]"),
        (changed(forward=leaking), "keeps state between steps"),
        (Undeclared, "not declared.*initial_state"),
    ],
)
def test_a_wrong_or_undeclared_state_is_refused(network, message):
    with pytest.raises(InputError, match=message):
        train_policy(Cue, network=network, budget=Budget(steps=100))


def test_tables_and_counted_models_refuse_a_memory():
    for algorithm in ("auto", "ppo_cvar"):
        with pytest.raises(InputError, match="table's state tells all"):
            train_policy(build_table(ROADS), 0.9, 4, network=recurrent, algorithm=algorithm)
    with pytest.raises(InputError, match=r"has no memory.*ppo_cvar"):
        train_policy(Endless, 0.9, 4, network=recurrent, algorithm="model_cvar")
