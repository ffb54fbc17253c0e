"""Stable-Baselines3's PPO on G + price * C, on the suite's budgets.

    python -m benchmarks.fixed_price [--problems dosing] [--prices 1 4] [--seed 0]

It has its default settings, eight copies, and normalised observations and rewards. It trains on
the whole budget, since it gives no verdict, and is judged without its noise.
"""

import argparse
import time
from functools import partial
from typing import Any

import gymnasium
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from benchmarks.suite import Case, cases, judged

COPIES, ROLLOUT = 8, 2048


class Priced(gymnasium.Wrapper):
    """The reward is less the price of the risk cost."""

    def __init__(self, case: Case, price: float) -> None:
        super().__init__(case.make())
        self.price = price
        if isinstance(space := self.env.action_space, gymnasium.spaces.Discrete):
            self.action_space = gymnasium.spaces.Discrete(space.n)

    def own(self, action: Any) -> Any:
        """Stable-Baselines3 counts options from 0."""
        return action + getattr(self.env.action_space, "start", 0)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        seen, reward, ended, cut, info = self.env.step(self.own(action))
        # The time limit is part of the problem, so nothing is to be bootstrapped past it.
        return seen, reward - self.price * info["cost"], ended or cut, False, info


def row(name: str, case: Case, price: float, seed: int) -> str:
    """Train, and judge on separate episodes."""
    make, began = partial(Priced, case, price), time.process_time()
    copies = VecNormalize(DummyVecEnv([make] * COPIES))
    model = PPO("MlpPolicy", copies, n_steps=ROLLOUT // COPIES, seed=seed).learn(case.steps)
    seconds, own = time.process_time() - began, make().own

    def act(observation: Any) -> Any:
        return own(model.predict(copies.normalize_obs(observation), deterministic=True)[0])

    cost, cvar = judged(act, case)
    return f"| `{name}` | {price:g} | {cost:.4g} | {cvar / case.limit:.2f} | {seconds:.0f} |"


def main() -> None:
    """Print a Markdown table with a row for each problem and price."""
    parser, every = argparse.ArgumentParser(description=__doc__), cases()
    usual = ["autoscaler", "dosing", "changeover"]
    parser.add_argument("--problems", nargs="+", choices=every, default=usual)
    parser.add_argument("--prices", nargs="+", type=float, default=[1.0, 4.0])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Problem | Price | E[G] | CVaR over the limit | s |\n" + "|---" * 5 + "|")
    for name in options.problems:
        for price in options.prices:
            print(row(name, every[name], price, options.seed), flush=True)


if __name__ == "__main__":
    main()
