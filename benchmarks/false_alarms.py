"""Whether ordinary environments fail the checks or the replay, and what those cost.

python -m benchmarks.false_alarms [--seeds 3] [--steps 40000] [ID ...]

An untrained policy is judged on each. MuJoCo and MO-Gymnasium are left out if not installed.
"""

import argparse
import warnings
import zlib
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cvar_torch import GymEnvironment, evaluate_policy
from cvar_torch.api import make_sampler
from cvar_torch.errors import CvarTorchError
from cvar_torch.policies import Policy

GYMNASIUM = "CartPole Pendulum Acrobot MountainCar FrozenLake Taxi Blackjack CliffWalking"
GYMNASIUM += " CartPole+sparse Pendulum+sparse"
MUJOCO = "InvertedPendulum Hopper Walker2d Reacher Ant Humanoid"
MULTI_OBJECTIVE = (
    "deep-sea-treasure resource-gathering fishwood fruit-tree breakable-bottles four-room "
    "water-reservoir minecart mo-mountaincar mo-hopper"
)
HORIZON = 100
SPARSE = "+sparse"
"""After an id: its risk cost is nearly always 0."""


def rare_cost(observation: Any, action: Any, reward: Any, after: Any, info: Any) -> float:
    """1 for about one next observation in 2,000, by its digits."""
    return float(zlib.crc32(np.asarray(after).tobytes()) % 2000 == 0)


def alarms(name: str, seeds: int, steps: int) -> tuple[int, int, float, int]:
    """The steps of the checks, a verdict's episodes, the replay's share, and the alarms."""
    env = GymEnvironment(name.removesuffix(SPARSE), cost="negated_reward", horizon=HORIZON)
    env = replace(env, cost=rare_cost) if name.endswith(SPARSE) else env
    with closing(make_sampler(env)) as sampler:
        notes = [note for note in sampler.prepare(limited=True) if "components" not in note]
        checks, policy = sampler.allowance.taken, Policy(sampler.spec)
        episodes = int(steps / sampler.outcomes(policy, 20, 0).length)
        found = [evaluate_policy(policy, sampler, episodes=episodes, seed=s) for s in range(seeds)]
    share = max(each.replayed_steps / each.outcomes.steps for each in found)
    return (
        checks,
        episodes,
        share,
        sum(bool(notes or each.dependence or each.mismatch) for each in found),
    )


def main() -> None:
    """Print a row for each environment."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ids", nargs="*", default=f"{GYMNASIUM} {MUJOCO} {MULTI_OBJECTIVE}".split())
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=40_000, help="of each verdict")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    warnings.simplefilter("ignore")
    with suppress(ImportError):
        import mo_gymnasium  # noqa: F401
    print("| Environment | Steps of the checks | Episodes | Replay | Alarms |\n" + "|---" * 5 + "|")
    for name in options.ids:
        try:
            checks, episodes, share, count = alarms(name, options.seeds, options.steps)
            cells = f"{checks:,} | {episodes:,} | {share:.1%} | {count} of {options.seeds}"
            print(f"| {name} | {cells} |", flush=True)
        except CvarTorchError as error:
            print(f"| {name} | Not run: {error} | | | |", flush=True)


if __name__ == "__main__":
    main()
