"""`policy.act` against Stable-Baselines3's `predict`: `python -m benchmarks.acting`."""

import time
import timeit
from dataclasses import replace
from functools import partial

import gymnasium
import torch
from stable_baselines3 import PPO

from cvar_torch.policies import Levels, Policy, Spec

CALLS, ROUNDS = 50, 40


def microseconds(*calls) -> list[float]:
    """The least CPU time of each call. They take turns, since a shared machine's speed drifts."""
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls]
    rounds = [[timer.timeit(CALLS) for timer in timers] for _ in range(ROUNDS)]
    return [min(times) * 1e6 / CALLS for times in zip(*rounds, strict=True)]


def main() -> None:
    torch.set_num_threads(1)
    for name in ("CartPole-v1", "Pendulum-v1"):
        env = gymnasium.make(name)
        observation = env.reset(seed=0)[0]
        spec = Spec(env.observation_space, env.action_space, horizon=200)
        policy = Policy(replace(spec, levels=Levels(0, 1, 33)))
        shape = {"net_arch": [64, 64], "activation_fn": torch.nn.ReLU}
        model = PPO("MlpPolicy", env, policy_kwargs=shape, device="cpu")
        ours, *theirs = microseconds(
            partial(policy.act, observation, 3.0, 7),
            *(partial(model.predict, observation, deterministic=sure) for sure in (False, True)),
        )
        print(f"{name}: act {ours:.0f} us, predict {theirs[0]:.0f}, deterministic {theirs[1]:.0f}")


if __name__ == "__main__":
    main()
