import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from torch.distributions import Independent, Normal

from cvar_torch.algorithms.replay.actions import Discrete as DiscreteValues
from cvar_torch.algorithms.replay.buffer import Points, ReplayBuffer, Stretches
from cvar_torch.algorithms.replay.critic import ActionValues
from cvar_torch.algorithms.replay.observing import Observer, Seen
from cvar_torch.algorithms.replay.watchers import Storing
from cvar_torch.limits import Payoff
from cvar_torch.limits.charges import Charges
from cvar_torch.policies import Levels, Policy, Spec
from cvar_torch.policies.encoders import Flat
from cvar_torch.sampling.steps.hooks import Steps

SPEC = Spec(Box(-1e6, 1e6, (2,)), Discrete(3), Levels(0.0, 1.0, 11), horizon=50)
PAYOFFS = [Payoff(knot=3.0), Payoff(), Payoff(knot=3.0, slope=0.0, jump=1.0)]


def play(memory, first, lengths):
    """Episode `first + i` shows (its number, the step), and step t costs t + 1 and risks 1."""
    memory.begin(len(lengths))
    for t in range(max(lengths)):
        running = np.flatnonzero(lengths > t)
        ones = np.ones(len(running))
        seen = torch.tensor(np.column_stack([first + running, t * ones]))
        step = torch.full((len(running),), t)
        costs = (t + 1) * ones, ones[:, None]
        memory.add(Steps(running, seen, step.double(), step, step % 3, None, *costs, None))
        yield t
    memory.end((first + np.arange(len(lengths))) % 2 == 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_stretch_stays_within_its_episode_as_the_ring_wraps(seed):
    rng, memory = np.random.default_rng(seed), ReplayBuffer(SPEC, 1, megabytes=0.01)
    lengths = rng.integers(1, 50, 100)
    for first in range(0, 100, 20):
        for now in play(memory, first, lengths[first : first + 20]):
            if not memory.ready(1):
                assert first == now == 0
                continue
            got = memory.sample(64, 3, rng)
            episode, t = got.first.observation.T.astype(int)
            over = episode < first
            known = np.where(over, lengths[episode], np.minimum(lengths[episode] - 1, now)) - t
            assert (got.length == np.clip(known, 1, 3)).all()
            assert (got.ended == (over & (known <= 3))).all()
            assert (got.capped == (got.ended & (episode % 2 == 1))).all()
            ahead = np.arange(3)[:, None]
            assert (got.costs[:, :, 0] == (t + ahead + 1) * (ahead < got.length)).all()
            reached = np.column_stack([episode, t + got.length])
            assert (got.last.observation == reached)[~got.ended].all()
            assert (got.draw[:, 0] == t % 3).all()
    assert memory.added > 5 * memory.capacity
    assert sum(x.nbytes for x in memory.get_extra_state()["rows"].values()) <= 0.01 * 2**20


def stretches_of(costs, spent, step=0):
    length, count, _ = costs.shape
    points = Points(np.zeros((count, 2)), spent, np.full(count, step), None)
    odd = np.arange(count) % 2 == 1
    return Stretches(points, np.zeros(count), costs, np.full(count, length), points, odd, odd)


@pytest.mark.parametrize("budget_aware", [True, False])
def test_charges_add_up_to_the_payoff_at_any_relabelled_amount(budget_aware):
    rng = np.random.default_rng(0)
    spec = Spec(SPEC.observation_space, Discrete(3), SPEC.levels, budget_aware=budget_aware)
    costs = rng.normal(0.5, 1, (4, 1000, 2))
    observer = Observer(Policy(spec), PAYOFFS)
    got = observer.relabelled(stretches_of(costs, np.full((1000, 1), 2.0)), rng)
    before, after = got.first.spent[:, 0], got.last.spent[:, 0]
    assert (before != 2).mean() == pytest.approx(0.5 * budget_aware, abs=0.05)
    assert ((before >= 0) & (before <= 10)).all()
    np.testing.assert_allclose(after - before, costs[:, :, 1].sum(0))
    expected = [
        costs[:, :, 0].sum(0),
        np.maximum(after, 3) - np.maximum(before, 3),
        after - before,
        1.0 * (after > 3) - (before > 3),
    ]
    charges = Charges(PAYOFFS).of_stretches(costs, got.first.spent, got.first.step)
    np.testing.assert_allclose(charges.sum(0), np.column_stack(expected), atol=1e-12)


@pytest.mark.parametrize("choices", [1, 4])
def test_new_units_change_no_value(choices):
    torch.manual_seed(0)
    critic = ActionValues(Flat(SPEC), 0, (8, 8), choices, [1e4, 1e4])
    critic.rounds, x = 2, Policy(SPEC).inputs(torch.randn(5, 2), torch.rand(5), torch.arange(5))
    for parameter in critic.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    before = [critic.in_costs(critic(x, target=target)) for target in (False, True)]
    targets = torch.randn(100, 2) * torch.tensor([30.0, 2.0]) + 5
    torch.testing.assert_close(critic.in_costs(critic.standardise(targets)), targets)
    after = [critic.in_costs(critic(x, target=target)) for target in (False, True)]
    torch.testing.assert_close(after, before)


def test_a_multi_discrete_value_is_the_mean_over_the_policy_s_draws():
    torch.manual_seed(0)
    policy = Policy(Spec(Box(-1, 1, (2,)), MultiDiscrete([2, 3])))
    actions, critic = DiscreteValues(policy), ActionValues(Flat(policy.spec), 0, (8,), 6, [1.0])
    for parameter in [*critic.online.parameters(), policy.network.head.bias]:
        torch.nn.init.normal_(parameter)
    critic.follow(1.0)
    count = 20_000
    inputs = policy.inputs(torch.ones(count, 2), torch.zeros(count), torch.zeros(count))
    seen = Seen(inputs, torch.tensor([[1, 1, 1, 0, 1]] * count).bool(), inputs)
    drawn = actions.taken(critic, seen, policy.distribution(inputs, seen.mask).sample())
    expected = actions.expected(critic, policy, seen.take(slice(1)))[:, 0]
    assert ((drawn.mean(1) - expected).abs() < 4 * drawn.std(1) / count**0.5).all()


@pytest.mark.parametrize(("share", "least", "most"), [(0.0, -0.05, 0.05), (1.0, 0.7, 0.95)])
def test_wandering_noise_lasts_and_keeps_the_policy_s_distribution(share, least, most):
    torch.manual_seed(0)
    count = 10_000
    watcher = Storing(ReplayBuffer(SPEC, 1, 1), print, count, share)
    watcher.begin(count)
    normal = Independent(Normal(torch.full((count, 1), 3.0), 0.5), 1)
    *_, before, last = (watcher.draw(np.arange(count), None, normal)[:, 0] for _ in range(30))
    assert (last.mean().item(), last.std().item()) == pytest.approx((3, 0.5), abs=0.02)
    assert least < np.corrcoef(before, last)[0, 1] < most
