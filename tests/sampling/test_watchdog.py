"""A call to the environment that does not return. The clock is the test's own."""

import signal
import sys
import threading

import gymnasium as gym
import pytest

from cvar_torch import Budget, evaluate_policy, train_policy
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.sampling import watchdog
from cvar_torch.sampling.watchdog import Watchdog


class Stuck(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def __init__(self, wait):
        self.wait = wait

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        self.wait()
        return 0, 0.0, True, False, {"cost": 0.0}


@pytest.fixture(scope="module")
def stacks():
    """The stack inside each of several steps."""
    found = []

    def look():
        found.append(sys._getframe())

    evaluate_policy(lambda observation: 0, lambda: Stuck(look), episodes=4)
    return found


def test_a_hung_step_is_named_and_stops_the_run_once_the_seconds_are_spent(stacks):
    dog = Watchdog(100, now=0)
    assert [dog.look(stacks[0], now) for now in (1, 30)] == [None, None]
    with pytest.warns(UserWarning, match=r"Stuck.step\(\) has not returned for 69 s. It is at"):
        assert dog.look(stacks[0], 70) is None
    assert "budget.seconds=100 is spent" in dog.look(stacks[0], 101)


@pytest.mark.filterwarnings("error")
def test_steps_that_are_only_slow_stop_nothing(stacks):
    dog = Watchdog(50, now=0)
    looks = [dog.look(stacks[now // 30], now) for now in range(0, 120, 5)]
    assert not any(looks)
    assert not any(dog.look(sys._getframe(), now) for now in (200, 900))


@pytest.mark.parametrize("handler", [signal.default_int_handler, signal.SIG_IGN])
def test_training_ends_with_an_error(monkeypatch, request, handler):
    before = signal.signal(signal.SIGINT, handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(watchdog, "OVERTIME", 0.0)
    monkeypatch.setattr(watchdog, "TICK", 0.01)
    monkeypatch.setattr(watchdog, "SLOWER", 0)
    with pytest.warns(UserWarning, match="has not returned"), pytest.raises(EnvironmentFailure):
        train_policy(lambda: Stuck(lambda: threading.Event().wait()), budget=Budget(seconds=0.01))
