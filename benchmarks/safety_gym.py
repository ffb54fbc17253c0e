"""Bullet-Safety-Gym's SafetyBallCircle-v0 under a limit on the CVaR, and on the mean, of its cost.

pip install --no-deps bullet-safety-gym pybullet  # its own requirements downgrade Gymnasium
python -m benchmarks.safety_gym [--risks cvar] [--seeds 0] [--steps 1000000]
"""

import argparse
import time

import torch

from cvar_torch import Budget, GymEnvironment, train_policy
from cvar_torch.algorithms import ALGORITHMS


def main() -> None:
    """Print a Markdown table, a row for each kind of limit and seed, from fresh episodes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--risks", nargs="+", choices=("cvar", "mean", "none"))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1])
    parser.add_argument("--alpha", type=float, default=0.9)
    parser.add_argument("--limit", type=float, default=25.0)
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="ppo_cvar")
    parser.add_argument("--vector", choices=("sync", "subprocess"), default="sync")
    parser.add_argument("--steps", type=int, help="in place of the default budget")
    options = parser.parse_args()
    torch.set_num_threads(1)
    env = GymEnvironment("bullet_safety_gym:SafetyBallCircle-v0", vector=options.vector)
    print("| Risk | Seed | Return | Mean cost | CVaR | Limit | Verdict | Steps | Seconds |")
    print("|---" * 9 + "|")
    for seed in options.seeds:
        for risk in options.risks or ("cvar", "mean"):
            began = time.perf_counter()
            result = train_policy(
                env,
                options.alpha,
                options.limit,
                risk=risk,
                algorithm=options.algorithm,
                seed=seed,
                budget=Budget(steps=options.steps),
            )
            seen = result.assessment
            print(
                f"| {risk} | {seed} | {-seen.expected_cost:.1f} | {seen.mean_risk:.1f} "
                f"| {seen.cvar:.1f} | {options.limit:g} | {seen.verdict} | {result.work.steps:,} "
                f"| {time.perf_counter() - began:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
