"""What is judged is what a user's own loop runs, or there is no bound."""

import pickle
import warnings
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import slips
import torch
from gymnasium import spaces, wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from slips import Tank, Threshold, plain_loop, vent

from cvar_torch import Budget, Episode, GymEnvironment, evaluate_policy, train_policy
from cvar_torch.envs.generators import seeded_globals
from cvar_torch.errors import CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.exporting.names import actions
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies import Levels, Policy, Spec
from cvar_torch.storage import pickled
from cvar_torch.storage.policy_file import build_policy, describe_policy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SPEC = Spec(Tank.observation_space, Tank.action_space)
judge = partial(evaluate_policy, limit=1000, cap=1000, episodes=300)


def network(kind=Threshold, spec=SPEC, **unsaved):
    policy = Policy(spec, kind)
    vars(policy.network).update(unsaved)
    return policy


def leaking(kind, leak):
    env = kind()
    env.leak = leak
    return env


KINDS = [
    *(Tank, slips.Rebuilt, slips.GlobalNoise, slips.OwnGenerator, slips.Whole),
    *(slips.Aliased, slips.Calendar, slips.Rehearsal, slips.Masked),
]
WRAPPERS = [lambda env: env, slips.Skipping, partial(slips.Skipping, adds=True)]
SUBJECTS = [
    *(lambda _, rule=rule: rule for rule in (vent, slips.scribbler, slips.dithering)),
    *(lambda _, kind=kind: kind() for kind in (slips.Remembering, slips.Resetting)),
    *(partial(network, kind) for kind in (Threshold, slips.BatchMean, slips.RandomCut)),
    partial(network, Threshold, cut=0.1),
]


def handed_over(way, kind, wrap):
    """A leaking environment, in one of the ways that a user may give it."""
    config = {"leak": 0.3}
    if way == "instance":
        return wrap(leaking(kind, 0.3))
    if way == "kwargs":
        return GymEnvironment(factory=lambda config: wrap(kind(config)), kwargs={"config": config})
    return lambda: wrap(kind(config if way == "closure" else dict(config)))


def agrees_or_says_so(way, kind, wrap, make_subject):
    """Whether a bound was given. If so, its episodes are like those of a plain loop."""
    with seeded_globals(0):
        subject = make_subject(Spec(kind.observation_space, kind.action_space))
        try:
            found = judge(subject, handed_over(way, kind, wrap))
        except InputError:
            return False
        if found.cvar_upper is None:
            assert found.verdict == "undecided"
            assert found.mismatch or found.dependence
            return False
        if isinstance(subject, Policy):
            subject = build_policy(describe_policy(subject), subject.factory)
        totals = plain_loop(wrap(leaking(kind, 0.3)), subject, 120)
    error = np.sqrt(totals.var() / len(totals) + found.outcomes.risk_variance / 300)
    assert found.mean_risk == pytest.approx(totals.mean(), abs=4 * error)
    return True


SLIPS = (
    st.sampled_from(["instance", "kwargs", "closure", "factory"]),
    st.sampled_from(KINDS),
    st.sampled_from([WRAPPERS[0], *WRAPPERS]),
    st.sampled_from(SUBJECTS),
)


@settings(max_examples=12, derandomize=True)
@given(*SLIPS)
def test_a_verdict_agrees_with_a_plain_loop_or_is_withheld_or_refused(way, kind, wrap, subject):
    agrees_or_says_so(way, kind, wrap, subject)


@pytest.mark.slow
@settings(max_examples=40, derandomize=True)
@given(*SLIPS)
def test_so_it_does_for_many_more_slips(way, kind, wrap, subject):
    agrees_or_says_so(way, kind, wrap, subject)


@pytest.mark.parametrize(
    ("way", "kind", "wrap", "subject"),
    [
        ("kwargs", Tank, 0, 0),
        ("instance", slips.Rebuilt, 0, 0),
        ("factory", slips.GlobalNoise, 0, 2),
        ("instance", slips.OwnGenerator, 2, 4),
        ("factory", slips.Whole, 0, 0),
        ("factory", slips.Whole, 0, 5),
        ("factory", slips.Masked, 0, 5),
    ],
)
def test_what_can_be_judged_rightly_gets_its_bound(way, kind, wrap, subject):
    assert agrees_or_says_so(way, kind, WRAPPERS[wrap], SUBJECTS[subject])


# The replay.


@pytest.mark.parametrize(
    ("subject", "env", "said"),
    [
        (network(cut=0.1), Tank, "the loaded policy's distribution"),
        (network(slips.BatchMean), Tank, "the loaded policy's distribution"),
        (slips.scribbler, slips.Aliased, "the risk cost"),
    ],
)
def test_a_replay_that_differs_withholds_the_bounds_and_names_the_step(subject, env, said):
    found = judge(subject, env, episodes=2000)
    assert (found.verdict, found.withheld) == ("undecided", "replay differs")
    assert found.cvar_upper is found.cvar_lower is None
    assert said in found.mismatch
    assert "at step " in found.mismatch
    assert found.mismatch in str(found)


class Unseen(Tank):
    """Has a setting that no check can read, and that a copy lacks."""

    def __init__(self):
        self.wear = memoryview(b"\0")

    def __deepcopy__(self, memo):
        return Unseen()

    def extra(self):
        return 50 * (self.draw() < 0.002) * (1 + self.wear[0])


def test_the_worst_episode_is_replayed_on_the_users_own_instance():
    env = Unseen()
    assert judge(vent, env, episodes=3000).verdict == "met"
    env.wear = memoryview(b"\1")
    assert "the risk cost is [100." in judge(vent, env, episodes=3000).mismatch


@pytest.mark.parametrize("env", [Tank, slips.GlobalNoise])
def test_the_replay_adds_under_three_percent(env):
    found = judge(network(), env, episodes=2000)
    assert found.verdict == "met"
    assert 0 < found.replayed_steps == found.steps - found.outcomes.steps < 0.03 * found.steps


@pytest.mark.slow
def test_episodes_from_workers_are_replayed_too():
    env = GymEnvironment(factory=slips.Aliased, vector="subprocess", workers=1)
    assert judge(vent, env, episodes=2000).verdict == "met"
    assert "the risk cost" in judge(slips.scribbler, env, episodes=2000).mismatch


def test_a_rule_that_remembers_with_no_reset_is_refused():
    with pytest.raises(InputError, match=r"remembers earlier steps.*reset\(\)"):
        judge(slips.Remembering(), Tank)


def test_a_network_that_loads_as_another_is_refused_before_training():
    with pytest.raises(InputError, match="RandomCut acts otherwise once it is saved"):
        train_policy(Tank, limit=9, network=slips.RandomCut, budget=Budget(steps=10**9))


# Causes that a replay would miss, since they concern a rare event.


def test_each_copy_gets_its_own_arguments():
    config = {"leak": 0.001}
    for env in (
        GymEnvironment(factory=Tank, kwargs={"config": config}),
        GymEnvironment(factory=partial(Tank, config)),
    ):
        make = env.maker()
        assert [make().leak for _ in range(3)] == [0.001] * 3
    assert config == {"leak": 0.001}


def test_a_constructor_that_uses_up_a_shared_setting_is_refused():
    config = {"leak": 1e-9}
    with pytest.raises(InputError, match=r"changes config.*leak.*differ in Tank.leak"):
        judge(vent, lambda: Tank(config))


def test_an_instance_whose_copy_loses_a_setting_is_run_and_saved_as_it_is():
    env = leaking(slips.Rebuilt, 1e-9)
    with pytest.warns(UserWarning, match="loses Rebuilt.leak when it is copied"):
        judge(vent, env, episodes=20)
    stored = pickle.loads(pickled.pack("environment", GymEnvironment(factory=env)))["value"]
    assert stored.factory.leak == 1e-9
    used = slips.Rebuilt()
    used.reset()
    with warnings.catch_warnings(action="error"):
        judge(vent, used, episodes=20)


class Tape(Tank):
    """Reads on through its data. A seed rewinds it, and each reset makes a new generator."""

    place = 0

    def reset(self, *, seed=None, options=None):
        self.np_random, self.t = np.random.default_rng(seed), 0
        self.place = 0 if seed is not None else self.place
        return self.show(), {}

    def extra(self):
        self.place += 1
        return 100.0 * (self.place > 50_000)


@pytest.mark.parametrize(
    ("env", "path"), [(slips.Calendar, "day"), (slips.Rehearsal, "strain"), (Tape, "place")]
)
def test_state_that_only_a_seeded_reset_restores_gives_no_bound(env, path):
    found = judge(vent, env, episodes=30)
    assert found.withheld == "dependent episodes"
    assert f"{path} back in reset(seed=...)" in found.dependence


def test_a_harmless_count_of_episodes_since_the_seed_is_let_through():
    class Counting(slips.Calendar):
        extra = Tank.extra

    assert judge(vent, Counting, episodes=30).verdict == "met"


@pytest.mark.parametrize("cost", [None, lambda *step: step[-1]["cost"]])
@pytest.mark.parametrize("wrap", [slips.Skipping, partial(wrappers.MaxAndSkipObservation, skip=2)])
def test_a_frame_skip_that_drops_costs_is_refused(wrap, cost):
    with pytest.raises(InputError, match="takes several steps of the environment in one"):
        judge(vent, GymEnvironment(factory=lambda: wrap(Tank()), cost=cost))
    judge(vent, GymEnvironment(factory=lambda: wrap(Tank()), cost="negated_reward"), episodes=20)


# Masks.


@pytest.mark.parametrize("mask", [np.array([0, -np.inf]), [1, 2], [0.5, 0.5], [np.nan, 1]])
def test_a_mask_that_is_not_made_of_flags_is_refused(mask):
    class Odd(Tank):
        def info(self, info):
            return info | {"action_mask": mask}

    with pytest.raises(EnvironmentFailure, match="must have a flag for each action"):
        judge(network(), Odd)
    with pytest.raises(InputError, match="must have a flag for each action"):
        network().act([0.5], mask=mask)


def test_a_policy_that_ever_had_a_mask_asks_for_one():
    run = train_policy(slips.Masked, limit=99, algorithm="ppo_cvar", budget=Budget(steps=400))
    with pytest.raises(InputError, match="judged with action masks"):
        run.policy.act([0.9], 0.0, 2)
    episode = Episode(run.policy)
    assert episode.act([0.9], {}.get("action_mask")) in (0, 1)  # As its reset gave none.


@pytest.mark.parametrize(
    ("choices", "mask"),
    [
        (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1)]), spaces.MultiBinary(2)),
        (spaces.MultiBinary(2), spaces.Box(0, 2, (2,), np.int8)),
    ],
)
def test_a_mask_in_the_observation_that_cannot_be_applied_is_refused(choices, mask):
    class Showing(Tank):
        observation_space = spaces.Dict(level=Tank.observation_space, action_mask=mask)
        action_space = choices

        def show(self):
            return {"level": super().show(), "action_mask": np.int8([1, 0])}

        def step(self, action):
            return super().step(0)

    with pytest.raises(InputError, match=r"observation\['action_mask'\] cannot be applied"):
        judge(Policy(Spec(Showing.observation_space, choices)), Showing)


def test_a_mask_that_leaves_a_part_no_option_is_refused():
    policy = Policy(Spec(Tank.observation_space, spaces.MultiDiscrete([2, 3])))
    with pytest.raises(InputError, match="allow an action in each part"):
        policy.act([0.0], mask=(np.int8([0, 0]), np.ones(3, np.int8)))


# What a policy is shown, and what it gives.


class Saving(Threshold):
    """Vents once it has spent anything."""

    def forward(self, inputs):
        x = self.gain * (inputs.spent[:, None].float() - 0.5)
        return torch.cat([-x, x], 1)


class Fuelled(Tank):
    def step(self, action):
        *result, _ = super().step(action)
        return *result, {"cost": 1.0, "fuel": float(action)}


def test_a_policy_sees_the_cost_that_it_was_trained_on():
    policy = network(Saving, replace(SPEC, levels=Levels(0, 1, 4), sources=("",)))
    policy = build_policy(describe_policy(policy))
    found = judge(policy, GymEnvironment(factory=Fuelled, cost="fuel"), episodes=50)
    assert (found.verdict, found.mean_risk) == ("met", slips.LENGTH - 1)
    policy.spec = replace(policy.spec, sources=("gone",))
    with pytest.warns(UserWarning, match="trained on the risk cost gone"):
        assert judge(policy, GymEnvironment(factory=Fuelled, cost="fuel")).mean_risk == 0


def test_training_notes_its_cost():
    env = GymEnvironment(factory=Fuelled, cost="fuel")
    run = train_policy(env, limit=9, algorithm="ppo_cvar", budget=Budget(steps=200))
    assert run.policy.spec.sources == ("fuel",)
    assert run.assessment.replayed_steps > 0


@pytest.mark.parametrize("side", ["observation_space", "action_space"])
def test_spaces_whose_parts_come_in_another_order_are_refused(side):
    one, other = (spaces.Dict([(key, spaces.Discrete(2)) for key in keys]) for keys in ("ab", "ba"))

    class Reordered(gym.Env):
        observation_space = action_space = one

        def reset(self, *, seed=None, options=None):
            return {"a": 0, "b": 1}, {}

        def step(self, action):
            return {"a": 0, "b": 1}, 0.0, True, False, {"cost": action["a"]}

    setattr(Reordered, side, other)
    with pytest.raises(InputError, match="same names, order and shapes"):
        judge(Policy(Spec(one, one)), Reordered)


def test_acting_without_what_the_policy_reads_warns():
    policy = Policy(replace(SPEC, levels=Levels(0, 1, 4), horizon=4))
    with pytest.warns(UserWarning, match="judged knowing spent and step"):
        policy.act([0.5])
    with warnings.catch_warnings(action="error"):
        policy.act([0.5], 0.0, 0)
        Policy(SPEC).act([0.5])


@pytest.mark.parametrize("other", [spaces.Box(0, 1), spaces.Discrete(3)])
def test_an_export_rounds_the_whole_numbers_of_a_composite_action(other):
    space = spaces.Dict(units=spaces.Box(0, 9, (1,), np.int64), other=other)
    policy = Policy(Spec(Tank.observation_space, space))
    point = torch.tensor([[0.5]]).double(), torch.zeros(1).double(), torch.tensor([0])
    for seed in range(5):
        with seeded_globals(seed):
            row = Standalone(policy)(*point)["action"].numpy()
        with seeded_globals(seed):
            assert np.allclose(row, policy.spec.form.rows(policy.act([0.5]), 1))


@pytest.mark.parametrize(
    ("names", "parts", "options"),
    [
        (["a", "b"], ("a", "b"), ["a=0", "a=1", "b=0", "b=1"]),
        (["p", "q", "r", "s"], ("p / q", "r / s"), ["p", "q", "r", "s"]),
    ],
)
def test_a_multi_discrete_action_keeps_its_names(names, parts, options):
    source = type("Named", (), {"action_names": names})
    spec = Spec(Tank.observation_space, spaces.MultiDiscrete([2, 2])).named_as(source)
    assert (spec.part_names, actions(spec)) == (parts, options)


class Order(gym.Space):
    pass


@pytest.mark.parametrize(
    "part",
    [Order(), spaces.Sequence(spaces.Discrete(2)), spaces.Graph(spaces.Discrete(2), None)],
)
def test_the_error_for_a_space_names_a_wrapper_that_cures_it(part):
    whole = spaces.Dict(place=spaces.Discrete(3), order=part)
    with pytest.raises(CvarTorchError, match=r"\['order'\].*FilterObservation\(env, \['place'\]\)"):
        Spec(whole, Tank.action_space)
    with pytest.raises(CvarTorchError, match="TransformObservation"):
        Spec(part, Tank.action_space)
    with pytest.raises(CvarTorchError, match="TransformAction"):
        Spec(Tank.observation_space, part)
