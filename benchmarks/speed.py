"""Training speed beside Stable-Baselines3 and TorchRL, on one core, updates included.

    python -m benchmarks.speed [table simulator gym sa time_to_policy] [--seconds S]

Times are CPU seconds of this process. Each peer gets its best of several batch shapes.
"""

import argparse
import itertools
import math
import random
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3.common.vec_env import DummyVecEnv

from benchmarks.lanes import Lanes, SimulatorLanes, TableLanes
from benchmarks.peers import PEERS, sb3
from benchmarks.problems import listed
from cvar_torch import GymEnvironment, exact
from cvar_torch.algorithms import PPO, MiniBatch, StochasticApproximation
from cvar_torch.api import make_sampler
from cvar_torch.applications.storage import Storage
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import InputError
from cvar_torch.limits import NoRisk, Risk
from cvar_torch.policies import MLP
from cvar_torch.sampling.table.sampler import TableSampler
from cvar_torch.training.budget import Budget
from cvar_torch.training.trainer import Settings, Trainer

PROBLEMS = {problem.name: problem for problem in listed()}
LAVA = PROBLEMS["lava_grid"]
SHAPES = ((1024, 8), (4096, 4), (4096, 16))
"""A peer's lanes, and its steps of each between updates."""
ROUNDS = 5
Update = Callable[[], int]
"""Does some work, and returns its number of steps."""


def race(updates: dict[str, Update], seconds: float) -> dict[str, float]:
    """Each one's steps a second. They take turns, since a shared machine's speed drifts."""
    steps, spent = dict.fromkeys(updates, 0), dict.fromkeys(updates, 0.0)
    for update in updates.values():
        update()
    for _, (name, update) in itertools.product(range(ROUNDS), updates.items()):
        began = time.process_time()
        while time.process_time() - began < seconds / ROUNDS:
            steps[name] += update()
        spent[name] += time.process_time() - began
    return {name: steps[name] / spent[name] for name in updates}


def ours(env: Any, risk: Risk, warm_up: int = 0, **settings: Any) -> tuple[Trainer, Update]:
    """A trainer with no end, and a function that runs one of its iterations."""
    trainer = Trainer(make_sampler(env), risk, Settings(budget=Budget(steps=10**15), **settings))
    for _ in range(warm_up):
        trainer.iterate()
    return trainer, lambda: trainer.iterate().outcomes.steps


def fastest(updates: dict[str, Update], seconds: float) -> tuple[str, Update]:
    """The winner of a heat. It is timed afresh beside ours, so its luck here does not count."""
    rates = race(updates, seconds / 2)
    name = max(rates, key=rates.__getitem__)
    return name, updates[name]


def like_peers(kind: type[MiniBatch], batch: int) -> MiniBatch:
    """A constant batch, and for PPO as many updates from it as the peers take."""
    return PPO(batch, 0.0, minibatches=4) if kind is PPO else kind(batch, 0.0)


def fastest_peer(
    lanes: Callable[[int], Lanes], hidden: Sequence[int], ppo: bool, seconds: float
) -> tuple[str, Update]:
    """The peer and shape with the most steps a second."""
    updates = {
        f"{name}, {list(hidden)}, {width} x {steps}": peer(
            lanes(width), hidden, ppo, steps, 1e-3
        ).update
        for (name, peer), (width, steps) in itertools.product(PEERS.items(), SHAPES)
    }
    return fastest(updates, seconds)


def compare(own: dict[str, Update], others: list[tuple[str, Update]], seconds: float) -> None:
    """Race our paths against some others, and show every pair."""
    rates = race(own | dict(others), 3 * seconds)
    for path, (name, _) in itertools.product(own, others):
        show(path, rates[path], (name, rates[name]))


def show(path: str, own: float, other: tuple[str, float], unit: str = "steps/s") -> None:
    """One line of the table."""
    name, theirs = other
    digits = 0 if unit == "steps/s" else 3
    ratio = own / theirs if unit == "steps/s" else theirs / own
    figures = f"{own:,.{digits}f} | {name} | {theirs:,.{digits}f} | {ratio:.3g}"
    print(f"| {path} ({unit}) | {figures} |", flush=True)


def table(seconds: float) -> None:
    """`lava_grid` at the batch that the defaults reach by iteration 500, and at a large one."""
    risk, lanes = Risk(LAVA.alpha, LAVA.limit), partial(TableLanes, LAVA.table)
    trainer, _ = ours(LAVA.table, risk, 500, search=False)
    usual = trainer.iterate().outcomes.count

    def bare() -> int:
        chunks = trainer.sampler.sample(trainer.algorithm.policy, 500_000, 0)
        return sum(int(chunk.length.sum()) for chunk in chunks)

    def paths(name: str, network: Any) -> dict[str, Update]:
        start = ours(LAVA.table, risk, 300, network=network, search=False)[0].algorithm.policy
        return {
            f"Table, {name}, {batch:,} episodes a batch": ours(
                LAVA.table, risk, 20, algorithm=MiniBatch(batch, 0), warm_start=start, search=False
            )[1]
            for batch in (usual, 500_000)
        }

    tabular, layered = (fastest_peer(lanes, hidden, False, seconds) for hidden in ((), (64, 64)))
    compare(paths("softmax", None), [("our bare sampling loop", bare), tabular, layered], seconds)
    compare(paths("64x64 MLP", MLP), [layered], seconds)


def simulator(seconds: float) -> None:
    """The battery, 4,096 episodes a batch, as wide as the peers' widest."""
    env = Storage()
    risk, lanes = Risk(0.95, env.default_limit), partial(SimulatorLanes, env)
    for kind in (MiniBatch, PPO):
        own = {
            f"Batched simulator, `{kind.name}`": ours(env, risk, algorithm=like_peers(kind, 4096))[
                1
            ]
        }
        compare(own, [fastest_peer(lanes, (64, 64), kind is PPO, seconds)], seconds)


def gym(seconds: float) -> None:
    """CartPole as plain copies, once the policy's episodes have grown long."""
    make = partial(gymnasium.make, "CartPole-v1", disable_env_checker=True)
    env, actions = make(), np.random.default_rng(0).integers(2, size=1000).tolist()

    def bare() -> int:
        env.reset()
        push = 0
        for _ in actions:
            observation, _, terminated, truncated, _ = env.step(push)
            push = int(observation[2] + observation[3] > 0)  # Keeps the pole up, as ours does.
            if terminated or truncated:
                env.reset()
        return len(actions)

    cartpole = GymEnvironment("CartPole-v1", cost="negated_reward")
    for kind in (MiniBatch, PPO):
        own = ours(cartpole, NoRisk(), 30, algorithm=like_peers(kind, 128))[1]
        peers = {
            f"SB3, {n} x 16": sb3(DummyVecEnv([make] * n), (64, 64), kind is PPO, 16, 1e-3).update
            for n in (256, 1024)
        }
        others = [fastest(peers, seconds)] + [("bare stepping", bare)] * (kind is MiniBatch)
        compare({f"Plain Gymnasium, `{kind.name}`": own}, others, seconds)


def plain_loop(table: Table, alpha: float, limit: float) -> Callable[[], int]:
    """PG-CVaR-SA as one would first write it: a Categorical at each step, Adam at each episode."""
    logits = torch.zeros(table.size, table.width, requires_grad=True)
    optimizer, barred = torch.optim.Adam([logits], 0.01), torch.from_numpy(~table.mask)
    now = {"xi": limit, "psi": limit, "lambda": 1.0, "mean": 0.0}

    def update() -> int:
        state, score, cost, spent, steps = table.start, 0.0, 0.0, 0.0, 0
        while state < table.size:
            scores = logits[state].masked_fill(barred[state], -1e9)
            distribution = torch.distributions.Categorical(logits=scores)
            action = distribution.sample()
            pair = table.pair_start[state] + int(action)
            rows = range(table.row_start[pair], table.row_start[pair + 1])
            row = random.choices(rows, table.probability[rows.start : rows.stop])[0]
            score, state = score + distribution.log_prob(action), table.next_state[row]
            cost, spent, steps = cost + table.cost[row], spent + table.risk_cost[row], steps + 1
        excess = max(spent - now["xi"], 0) / (1 - alpha)
        total = cost + now["lambda"] * excess
        optimizer.zero_grad()
        ((total - now["mean"]) * score).backward()
        optimizer.step()
        now["mean"] += 0.01 * (total - now["mean"])
        now["psi"] += 0.003 * (now["xi"] + excess - now["psi"])
        now["xi"] -= 0.01 * (1 - (spent >= now["xi"]) / (1 - alpha))
        now["lambda"] = max(now["lambda"] + 1e-4 * (now["psi"] - limit), 0)
        return steps

    return update


def sa(seconds: float) -> None:
    """Tables whose episodes have a fixed length, so that both loops do the same work."""
    for name in ("routing", "maintenance"):
        p = PROBLEMS[name]
        _, update = ours(p.table, Risk(p.alpha, p.limit), 20, algorithm=StochasticApproximation())
        plain = plain_loop(p.table, p.alpha, p.limit)
        compare({f"`pg_cvar_sa` on `{name}`": update}, [("plain loop", plain)], seconds)


def time_until(update: Callable[[], int], policy: Callable[[], TablePolicy], most: float) -> float:
    """Training seconds until the policy, or its greedy form, is within 2% of the least E[G]."""
    goal = 1.02 * exact.solve(LAVA.table, LAVA.alpha, None).expected_cost
    spent = checked = 0.0
    while spent < most:
        began = time.process_time()
        update()
        spent += time.process_time() - began
        if spent < 1.1 * checked:
            continue
        checked, soft = spent, policy()
        best = soft.probability == soft.probability.max(-1, keepdims=True)
        for form in (soft, TablePolicy(soft.spent, best / best.sum(-1, keepdims=True))):
            if _cost(form) <= goal:
                return spent
    return math.inf


def _cost(policy: TablePolicy) -> float:
    try:
        # A low alpha spares the evaluation the long tail of a poor policy.
        return exact.evaluate(LAVA.table, policy, 0.01).expected_cost
    except InputError:  # It may never end, or takes too long about it.
        return math.inf


def time_to_policy(seconds: float) -> None:
    """Our defaults against each peer's best algorithm, network and step size."""
    times = []
    for seed in range(6):  # The first run loads the compiled loops, which is start-up.
        trainer, update = ours(LAVA.table, NoRisk(), seed=seed)
        sampler, policy = trainer.sampler, trainer.algorithm.policy
        assert isinstance(sampler, TableSampler)
        times.append(time_until(update, partial(sampler.table_policy, policy), 10 * seconds))
    states, best = torch.arange(LAVA.table.size), ("no peer in time", 10 * seconds)
    networks = (((), 0.3), ((), 0.1), ((64, 64), 0.01), ((64, 64), 0.003))
    for (hidden, step), ppo, name in itertools.product(networks, (False, True), PEERS):
        peer = PEERS[name](TableLanes(LAVA.table, 1024), hidden, ppo, 8, step)

        def tabulate(peer: Any = peer) -> TablePolicy:
            chances = peer.probabilities(states).detach().double().numpy()
            return TablePolicy(np.zeros(1), (chances / chances.sum(1, keepdims=True))[:, None])

        taken = time_until(peer.update, tabulate, best[1])
        if taken < best[1]:
            best = (f"{name}, {'PPO' if ppo else 'one update'}, {list(hidden)}, {step}", taken)
    show("Time to within 2% on `lava_grid`", float(np.median(times[1:])), best, "s")


def main() -> None:
    """Run the comparisons that are named, or all."""
    parts = {part.__name__: part for part in (table, simulator, gym, sa, time_to_policy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    parser.add_argument("--seconds", type=float, default=1.5, help="for each measurement")
    options = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    print("| Path | Ours | Against | Theirs | Times as fast |\n|---|---|---|---|---|")
    for name in options.parts or parts:
        parts[name](options.seconds)


if __name__ == "__main__":
    main()
