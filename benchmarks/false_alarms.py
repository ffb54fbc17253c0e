"""Whether ordinary environments are taken for ones with dependent episodes, and what checks cost.

python -m benchmarks.false_alarms [--seeds 3] [--steps 40000] [ID ...]

An untrained policy is judged on each. MuJoCo and MO-Gymnasium are left out if not installed.
"""

import argparse
import warnings
from contextlib import closing, suppress

import torch

from cvar_torch import GymEnvironment, evaluate_policy
from cvar_torch.api import make_sampler
from cvar_torch.errors import CvarTorchError
from cvar_torch.policies import Policy

GYMNASIUM = "CartPole Pendulum Acrobot MountainCar FrozenLake Taxi Blackjack CliffWalking"
MUJOCO = "InvertedPendulum Hopper Walker2d Reacher Ant Humanoid"
MULTI_OBJECTIVE = (
    "deep-sea-treasure resource-gathering fishwood fruit-tree breakable-bottles four-room "
    "water-reservoir minecart mo-mountaincar mo-hopper"
)
HORIZON = 100


def alarms(name: str, seeds: int, steps: int) -> tuple[int, int, int]:
    """The steps of the checks, the episodes of a verdict, and the verdicts with an alarm."""
    env = GymEnvironment(name, cost="negated_reward", horizon=HORIZON)
    with closing(make_sampler(env)) as sampler:
        notes = [note for note in sampler.prepare(limited=True) if "components" not in note]
        checks, policy = sampler.allowance.taken, Policy(sampler.spec)
        episodes = int(steps / sampler.outcomes(policy, 20, 0).length)
        found = [evaluate_policy(policy, sampler, episodes=episodes, seed=s) for s in range(seeds)]
    return checks, episodes, sum(bool(notes or each.dependence) for each in found)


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
    print("| Environment | Steps of the checks | Episodes | Alarms |\n|---|---|---|---|")
    for name in options.ids:
        try:
            checks, episodes, count = alarms(name, options.seeds, options.steps)
            print(
                f"| {name} | {checks:,} | {episodes:,} | {count} of {options.seeds} |", flush=True
            )
        except CvarTorchError as error:
            print(f"| {name} | Not run: {error} | | |", flush=True)


if __name__ == "__main__":
    main()
