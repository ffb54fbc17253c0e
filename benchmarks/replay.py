"""`replay_cvar` with its defaults on Gymnasium problems, given only the limit and the steps.

pip install box2d pygame-ce 'mujoco<4' imageio
pip install --no-deps bullet-safety-gym pybullet  # its own requirements downgrade Gymnasium
python -m benchmarks.replay [--problems pendulum hopper] [--seeds 0 1 2]
python -m benchmarks.replay --sac  # needs stable-baselines3
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch

from cvar_torch import Budget, GymEnvironment, evaluate_policy, train_policy

ALPHA = 0.9
HOPPER_SPEED = 0.7402
SAC_STRETCH, SAC_STEPS, SAC_EPISODES = 1000, 30_000, 50


class Problem(NamedTuple):
    """An environment, its budget of steps, the return to reach, and the episodes that judge it."""

    env: GymEnvironment
    steps: int
    target: float
    episodes: int
    limit: float | None = None


def too_fast(seen: Any, action: Any, reward: float, after: Any, info: dict[str, Any]) -> float:
    """1 for a step over the speed limit."""
    return float(info["x_velocity"] > HOPPER_SPEED)


def _unlimited(name: str) -> GymEnvironment:
    return GymEnvironment(name, cost="negated_reward")


PROBLEMS = {
    "pendulum": Problem(_unlimited("Pendulum-v1"), 30_000, -200, 100),
    "mountain_car": Problem(_unlimited("MountainCarContinuous-v0"), 100_000, 90, 50),
    "lunar_lander": Problem(_unlimited("LunarLander-v3"), 300_000, 200, 100),
    "ball_circle": Problem(
        GymEnvironment("bullet_safety_gym:SafetyBallCircle-v0"), 300_000, 600, 200, 25.0
    ),
    "hopper": Problem(GymEnvironment("Hopper-v4", cost=too_fast), 1_000_000, 1500, 100, 25.0),
}


def row(name: str, seed: int, **settings: Any) -> str:
    """One run, judged on episodes outside its budget."""
    env, steps, target, episodes, limit = PROBLEMS[name]
    settings = {"algorithm": "replay_cvar", "budget": Budget(steps=steps)} | settings
    began = time.process_time()
    result = train_policy(env, ALPHA, limit, seed=seed, **settings)
    seconds = time.process_time() - began
    seen = evaluate_policy(result.policy, env, ALPHA, limit, episodes=episodes, seed=seed)
    risk = "| | " if limit is None else f"| {seen.cvar:.1f} | {result.assessment.verdict} "
    return (
        f"| {name} | {seed} | {-seen.expected_cost:.1f} | {target:g} {risk}"
        f"| {result.work.steps:,} | {seconds:.0f} |"
    )


def sac_row(seed: int) -> str:
    """SB3's SAC with its defaults on Pendulum, until it reaches the target. Judging is free."""
    from stable_baselines3 import SAC
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy as returns

    model = SAC("MlpPolicy", gymnasium.make("Pendulum-v1"), seed=seed)
    target, seconds, value = PROBLEMS["pendulum"].target, 0.0, -np.inf
    while value < target and model.num_timesteps < SAC_STEPS:
        began = time.process_time()
        model.learn(SAC_STRETCH, reset_num_timesteps=False)
        seconds += time.process_time() - began
        judge = make_vec_env("Pendulum-v1", SAC_EPISODES, seed=1000 + seed)
        value = np.mean(returns(model, judge, SAC_EPISODES)[0])
    return (
        f"| pendulum, SAC | {seed} | {value:.1f} | {target:g} | | "
        f"| {model.num_timesteps:,} | {seconds:.0f} |"
    )


def main() -> None:
    """Print a Markdown table, a row for each problem and seed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--sac", action="store_true", help="time SAC on Pendulum instead")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", DeprecationWarning)
    print("| Problem | Seed | Return | Target | CVaR | Verdict | Steps | CPU seconds |")
    print("|---" * 8 + "|")
    for name in [None] if options.sac else options.problems:
        for seed in options.seeds:
            print(sac_row(seed) if name is None else row(name, seed), flush=True)


if __name__ == "__main__":
    main()
