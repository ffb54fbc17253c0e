"""Train on ICU-Sepsis, a model of intensive care with 716 states and 25 treatments.

    pip install --no-deps icu-sepsis
    python -m benchmarks.sepsis [--seeds 0 1 2]

The model is by Choudhary, Gupta and Thomas (2024). Its package needs the old gym, so only its
transitions are read. They also give a policy's chance of survival exactly.
"""

import argparse
import time
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from cvar_torch import Budget, train_policy

STEPS, LONGEST = 1_000_000, 500
PATIENT_STATES = 713
"""The states after these are death, survival and the end."""


@cache
def dynamics() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chances and rewards by state, action and next state, and the chances of first states."""
    (folder,) = find_spec("icu_sepsis").submodule_search_locations
    with np.load(Path(folder, "envs/assets/dynamics.npz")) as data:
        return data["tx_mat"], data["r_mat"], data["d_0"]


class Sepsis(gym.Env):
    """The reward is 1 if the patient survives."""

    observation_space, action_space = gym.spaces.Discrete(716), gym.spaces.Discrete(25)

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        """Admit a patient."""
        super().reset(seed=seed)
        self.state = self._draw(dynamics()[2])
        return self.state, {}

    def step(self, action: int) -> Any:
        """Treat for four hours."""
        chances, rewards, _ = dynamics()
        before, self.state = self.state, self._draw(chances[self.state, action])
        reward = float(rewards[before, action, self.state])
        return self.state, reward, self.state >= PATIENT_STATES, False, {}

    def _draw(self, chances: np.ndarray) -> int:
        sums = chances.cumsum()
        return int(sums.searchsorted(self.np_random.random() * sums[-1], "right"))


def survival(policy: np.ndarray | None) -> float:
    """That of a policy's `[states, actions]` probabilities; with None, the greatest."""
    chances, rewards, first = dynamics()
    gain, value = (chances * rewards).sum(2), np.zeros(len(first))
    for _ in range(LONGEST):
        q = gain + chances @ value
        value = q.max(1) if policy is None else (policy * q).sum(1)
        value[PATIENT_STATES:] = 0
    return float(first @ value)


def main() -> None:
    """Print the survival of random actions, of the best policy, and of each seed's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    print(f"Random {survival(np.full(25, 1 / 25)):.3f}, optimum {survival(None):.3f}")
    for seed in parser.parse_args().seeds:
        began = time.process_time()
        run = train_policy(Sepsis, 0.95, None, budget=Budget(steps=STEPS), seed=seed)
        seconds, states = time.process_time() - began, torch.arange(716)
        with torch.no_grad():
            chosen = run.policy(states, 0.0 * states, 0 * states).probs.double().numpy()
        print(
            f"Seed {seed}: {run.algorithm}, {survival(chosen):.3f} in {seconds:.0f} s", flush=True
        )


if __name__ == "__main__":
    main()
