import copy
import math
import warnings
from statistics import NormalDist

import pytest
import torch
from gymnasium.spaces import Box, Discrete

from cvar_torch import Budget, Simulator, Transition, train_policy
from cvar_torch.algorithms import Pathwise
from cvar_torch.algorithms.gradient_check import gradient_fault
from cvar_torch.api import make_sampler
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.applications.storage import Storage
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.training.trainer import Settings, Trainer
from examples.deep_hedging import ShortCall

CPU = torch.device("cpu")
TAIL = NormalDist().pdf(NormalDist().inv_cdf(0.9)) / 0.1
"""CVaR at 0.9 of a standard Gaussian."""


class Stake(Simulator):
    """Each unit staked gains 1, and risks a standard Gaussian."""

    observation_space, action_space = Box(-9, 9, (1,)), Box(0.0, 1.0, (1,))
    horizon, noise_size, differentiable = 1, 1, True

    def __init__(self, bend=lambda stake: stake, horizon=1, discount=1.0):
        self.bend, self.horizon, self.discount = bend, horizon, discount

    def reset(self, noise):
        return torch.zeros_like(noise)

    def step(self, state, action, noise, t):
        stake = self.bend(action[:, 0])
        return Transition(state, -stake, stake * noise[:, 0])


class TwoStakes(Stake):
    """A Gaussian risk on the first stake, and wear on the second."""

    action_space, risk_names = Box(0.0, 1.0, (2,)), ("loss", "wear")

    def step(self, state, action, noise, t):
        risks = torch.stack([action[:, 0] * noise[:, 0], action[:, 1]], dim=1)
        return Transition(state, -action.sum(1), risks)


class Leaving(Stake):
    """Episodes end by chance, and the stake carries over into the next risk."""

    def step(self, state, action, noise, t):
        held = 0.5 * state + action
        return Transition(held, -action[:, 0].square(), held[:, 0] * noise[:, 0], noise[:, 0] > 1)


class Constant(torch.nn.Module):
    def __init__(self, spec, family=torch.distributions.Normal):
        super().__init__()
        self.family, self.mean = family, torch.nn.Parameter(torch.zeros(spec.actions))
        self.step_scale = 3.0

    def forward(self, inputs):
        spread = 0.3 if self.family is torch.distributions.Normal else 100.0
        return self.family(self.mean.expand(len(inputs), -1), spread)


def trained(env, *arguments, network=Constant, **options):
    budget = Budget(episodes=250_000)
    return train_policy(env, *arguments, network=network, budget=budget, **options)


def stakes(result):
    return result.policy.act([0.0]).tolist()


def test_auto_picks_it_and_it_finds_the_largest_stake_within_the_limit():
    result = trained(Stake(), 0.9, 0.4 * TAIL, network=None)
    assert (result.algorithm, result.assessment.verdict) == ("pathwise", "met")
    assert 0.37 < stakes(result)[0] <= 0.4


def test_it_keeps_a_chance_limit_and_a_mean_limit_at_once():
    chance = {"cost": "loss", "kind": "chance", "above": 0.5, "limit": 0.1}
    result = trained(TwoStakes(), limits=[chance, {"cost": "wear", "kind": "mean", "limit": 0.7}])
    best = [0.5 / NormalDist().inv_cdf(0.9), 0.7]
    assert all(0.9 * most < found <= most for found, most in zip(stakes(result), best, strict=True))


def test_the_least_cvar_is_at_the_perfect_hedge():
    result = trained(Stake(lambda stake: stake - 0.3), 0.9, risk="least")
    assert stakes(result) == pytest.approx([0.3], abs=0.01)


def test_a_bound_is_taken_surely():
    assert stakes(trained(Stake(), network=None)) == [1.0]


def test_graded_choices_are_learned_through_their_relaxation():
    class Ordering(Stake):
        """The best of the amounts 1, 2 and 3 is 3 after a positive signal, and else 1."""

        action_space, graded_actions = Discrete(3, start=1), True

        def reset(self, noise):
            return noise.sign()

        def step(self, state, action, noise, t):
            cost = -state[:, 0] * action
            return Transition(state, cost, cost)

    result = train_policy(Ordering(), budget=Budget(iterations=40, episodes=20_000))
    assert result.algorithm == "pathwise"
    assert [result.policy.act([signal]) for signal in (-1.0, 1.0)] == [1, 3]


def test_a_distribution_without_rsample_learns_by_its_score():
    result = trained(Stake(), network=lambda spec: Constant(spec, torch.distributions.VonMises))
    assert result.algorithm == "pathwise"
    assert result.assessment.expected_cost < -0.95


def test_the_tape_gives_the_discounted_sums_of_episodes_that_end_early():
    sampler = make_sampler(Leaving(horizon=3, discount=0.5))
    stake = torch.tensor(0.5, requires_grad=True)
    paths = sampler.paths(lambda seen, *_: stake.expand(len(seen), 1), 50_000, 0, CPU)
    going = NormalDist().cdf(1)
    steps = 1 + 0.5 * going + (0.5 * going) ** 2
    assert paths.length.mean() == pytest.approx(1 + going + going**2, rel=0.01)
    assert paths.cost.mean().item() == pytest.approx(-0.25 * steps, rel=0.01)
    assert torch.autograd.grad(paths.cost.mean(), stake)[0].item() == pytest.approx(
        -steps, rel=0.01
    )


@pytest.mark.parametrize(
    "env",
    [
        Portfolio(),
        Reinsurance(),
        Storage(),
        ShortCall(),
        Leaving(horizon=30),
        Stake(lambda stake: (stake - 0.5).abs() + stake.clamp(max=0.2) + 1000),
    ],
    ids=lambda env: type(env).__name__,
)
def test_kinks_and_early_ends_pass_the_check(env):
    assert gradient_fault(make_sampler(env), CPU) is None


@pytest.mark.parametrize(
    ("bend", "fault"),
    [
        (lambda stake: stake + 0.2 * (stake > 0.6), "misses"),
        (lambda stake: (10 * stake).round() / 10, "misses 100%"),
        (lambda stake: stake.detach(), "misses 100%"),
        (lambda stake: torch.where(stake > 0.5, (stake - 0.5).sqrt(), 0.0), "NaN"),
        (lambda stake: torch.from_numpy(stake.numpy() ** 2), "cannot follow"),
    ],
)
def test_a_wrong_gradient_is_found_and_training_falls_back(bend, fault):
    with pytest.warns(UserWarning, match=f"{fault}.*falls back from pathwise to pg_cvar_mb"):
        result = train_policy(Stake(bend), budget=Budget(iterations=2, episodes=2000))
    assert (result.algorithm, result.reason) == ("pg_cvar_mb", "pathwise fell back to it")


def test_an_end_that_the_action_decides_is_a_jump():
    class Quitting(Stake):
        def step(self, state, action, noise, t):
            return super().step(state, action, noise, t)._replace(done=action[:, 0] > 0.7)

    assert "misses" in gradient_fault(make_sampler(Quitting(horizon=4)), CPU)


def test_what_it_cannot_do_is_refused_and_auto_does_not_pick_it():
    plain, discrete, small = Stake(), Stake(), Budget(iterations=1, episodes=2000)
    plain.differentiable, discrete.action_space = False, Discrete(2)
    for env, options, message in (
        (plain, {}, "sets differentiable"),
        (discrete, {}, "not a Box"),
        (Stake(), {"sampling": "importance"}, "sampling=importance"),
    ):
        with pytest.raises(InputError, match=message):
            train_policy(env, 0.9, 1.0, algorithm="pathwise", budget=small, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weighted = train_policy(Stake(), 0.9, 1.0, sampling="importance", budget=small)
    assert weighted.algorithm != "pathwise"


def test_a_cost_that_is_not_finite_is_named():
    with pytest.raises(Exception, match="Stake returned a cost of nan"):
        make_sampler(Stake()).paths(lambda seen, *_: seen * math.nan, 4, 0, CPU).episodes("Stake")


class Spoiled(Stake):
    """The values are right, but a share of the paths has `slope` times its true gradient."""

    def __init__(self, slope, share=0.01):
        super().__init__(horizon=3)
        self.slope, self.share, self.checked = slope, share, False

    def step(self, state, action, noise, t):
        stake = action[:, 0].clone()
        if self.checked and stake.requires_grad:
            bad = torch.special.ndtr(noise[:, 0].abs()) < 0.5 + self.share / 2
            stake.register_hook(lambda gradient: gradient * torch.where(bad, self.slope, 1.0))
        return Transition(stake[:, None], -stake, stake * noise[:, 0])


def spoiled_trainer(env):
    settings = Settings(Pathwise(), network=Constant, budget=Budget(episodes=250_000))
    trainer = Trainer(make_sampler(env), Risk(0.9, 0.5 * 3**0.5 * TAIL), settings)
    env.checked = True
    return trainer


@pytest.mark.parametrize("slope", [math.nan, -math.inf, -1e30])
def test_a_few_bad_paths_neither_end_a_run_nor_stop_its_learning(slope):
    result = spoiled_trainer(Spoiled(slope, share=0.0005)).run()
    assert result.algorithm == "pathwise"
    assert result.assessment.expected_cost == pytest.approx(-1.5, abs=0.1)


def test_a_gradient_that_is_mostly_nan_is_named():
    with pytest.warns(UserWarning, match="NaN in most episodes"):
        spoiled_trainer(Spoiled(math.nan, share=0.9)).iterate()


def test_a_division_by_nearly_nothing_at_every_step_leaves_the_gradient_finite():
    class Dividing(Portfolio):
        def weights(self, action):
            scores = action[:, 1:] + 1e-9
            return scores * (action[:, :1] / scores.sum(1, keepdim=True))

    trainer = Trainer(make_sampler(Dividing()), Risk(0.95, 18), Settings(Pathwise(batch=200)))
    usual = trainer.iterate().gradient_norm
    *_, head = (x for x in trainer.algorithm.policy.modules() if isinstance(x, torch.nn.Linear))
    with torch.no_grad():
        head.bias[1:4] = -1.2  # Most scores are then clipped to 0.
    assert trainer.iterate().gradient_norm < 1e4 * usual


def test_a_heavy_tails_slopes_are_not_clipped(monkeypatch):
    class Heavy(Stake):
        def step(self, state, action, noise, t):
            return super().step(state, action, (3 * noise).exp(), t)

    def norms():
        trainer = Trainer(make_sampler(Heavy()), Risk(0.9, 5), Settings(Pathwise(), Constant))
        return [trainer.iterate().gradient_norm for _ in range(30)]

    clipped = norms()
    monkeypatch.setattr("cvar_torch.algorithms.pathwise.STEEPEST", math.inf)
    assert clipped == norms()


def test_a_restored_run_equals_an_unbroken_one():
    def fresh():
        sampler = make_sampler(Leaving(horizon=3, discount=0.9))
        return Trainer(sampler, Risk(0.9, 1.0), Settings(algorithm=Pathwise(batch=64)))

    unbroken, restored = fresh(), fresh()
    for iteration in range(32):
        if iteration == 20:
            restored.load_state_dict(copy.deepcopy(unbroken.state_dict()))
        for trainer in (unbroken, restored)[: 1 + (iteration >= 20)]:
            trainer.iterate()
    one, other = (trainer.algorithm.snapshot().state_dict() for trainer in (unbroken, restored))
    assert all(torch.equal(one[name], other[name]) for name in one)
