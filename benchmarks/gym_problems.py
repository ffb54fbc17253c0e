"""Gymnasium environments whose optima are known, and exact judges of the policies for them."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from scipy import optimize, sparse, stats

from cvar_torch import exact
from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.envs.table_builder import build_table
from cvar_torch.policies import Policy

START = "start"


class Values(NamedTuple):
    """E[G] and the CVaR of C."""

    expected_cost: float
    cvar: float


class HiddenTable(gymnasium.Env):
    """A table behind `reset` and `step`, so that a learner sees samples alone."""

    def __init__(self, table: Table) -> None:
        self.start, self.size = table.start, table.size
        self.observation_space = spaces.Discrete(len(table.states))
        self.action_space = spaces.Discrete(table.width)
        self.masks = None if table.mask.all() else table.mask.astype(np.int8)
        self.pair_start, self.row_start = table.pair_start.tolist(), table.row_start.tolist()
        self.probability, self.next_state = table.probability, table.next_state.tolist()
        self.cost, self.risk_cost = table.cost.tolist(), table.risk_cost.tolist()
        self.edges: dict[int, list[float]] = {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = self.start
        return self.state, self._info()

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        pair = self.pair_start[self.state] + action
        first, last = self.row_start[pair : pair + 2]
        if pair not in self.edges:
            self.edges[pair] = self.probability[first : last - 1].cumsum().tolist()
        row = first + bisect(self.edges[pair], self.np_random.random())
        self.state = self.next_state[row]
        info = self._info() | {"cost": self.risk_cost[row]}
        return self.state, -self.cost[row], self.state >= self.size, False, info

    def _info(self) -> dict:
        masked = self.masks is not None and self.state < self.size
        return {"action_mask": self.masks[self.state]} if masked else {}


def cliff_cost(state: int, action: int, reward: float, reached: int, info: Any) -> float:
    """One for each step that ends on the cliff's edge."""
    return float(25 <= reached <= 34)


def taxi_cost(state: int, action: int, reward: float, reached: int, info: Any) -> float:
    """One for each step that ends in the crowded street to the blue stand, which has a bypass."""
    return float(divmod(reached // 20, 5) in ((2, 3), (3, 3)))


def toy_text_table(env: Any, cost: Callable[..., float]) -> Table:
    """A toy-text environment's own `P`, less the actions that its mask forbids.

    A first, free step from `START` draws the initial state.
    """
    env = env.unwrapped

    def rows() -> Iterator[tuple[str, str, str, float, float, float]]:
        todo = np.flatnonzero(env.initial_state_distrib).tolist()
        for state in todo:
            yield START, "begin", str(state), env.initial_state_distrib[state], 0.0, 0.0
        for state in todo:
            for action, outcomes in env.P[state].items():
                if hasattr(env, "action_mask") and not env.action_mask(state)[action]:
                    continue
                for chance, reached, reward, ends in outcomes:
                    risk = cost(state, action, reward, reached, {})
                    to = "end" if ends else str(reached)
                    yield str(state), str(action), to, chance, -reward, risk
                    if not ends and reached not in todo:
                        todo.append(int(reached))

    return build_table(list(rows()), name=type(env).__name__)


class TableJudge:
    """Exact values, on a table with risk costs of at least 0, of a policy trained off it."""

    def __init__(self, table: Table, alpha: float, toy_text: bool) -> None:
        assert table.risk_grid is not None
        assert table.risk_cost.min() >= 0
        self.table, self.alpha, self.grid = table, alpha, table.risk_grid
        self.observation = np.arange(table.size)
        self.action = np.arange(len(table.pair_action)) - table.pair_start[table.pair_state]
        self.slot, self.first_step = self.action, 0
        if toy_text:
            self.observation = _numbered(table.states[: table.size])
            self.action, self.first_step = _numbered(table.actions)[table.pair_action], -1

    def __call__(self, policy: Policy) -> Values:
        """Infinite for a policy that may never end."""
        if policy.spec.horizon is not None:
            return self.with_time_limit(policy, policy.spec.horizon)
        chances = self._chances(policy, 0)
        probability = np.zeros((self.table.size, chances.shape[1], self.table.width))
        probability[self.table.pair_state, :, self.slot] = chances
        tabulated = TablePolicy(self.grid * np.arange(chances.shape[1]), probability)
        try:
            values = exact.evaluate(self.table, tabulated, self.alpha)
        except exact.NeverEndsError:
            return Values(math.inf, math.inf)
        return Values(values.expected_cost, values.cvar)

    def with_time_limit(self, policy: Policy, horizon: int) -> Values:
        """Carry the distribution of (state, spent) forward, since the policy sees the step."""
        table = self.table
        jumps = np.rint(table.risk_cost / self.grid).astype(int)
        shape = len(table.states), len(table.pair_action)
        moves = {
            jump: sparse.csr_array(
                (table.probability * (jumps == jump), (table.next_state, table.row_pair)), shape
            )
            for jump in np.unique(jumps)
        }
        pair_cost = np.bincount(table.row_pair, table.probability * table.cost)
        mass, cost = np.zeros((len(table.states), 1)), 0.0
        mass[table.start] = 1
        for step in range(self.first_step, horizon):
            chances, amounts = self._chances(policy, max(step, 0)), mass.shape[1]
            level = np.minimum(np.arange(amounts), chances.shape[1] - 1)
            taken = mass[table.pair_state] * chances[:, level]
            cost += pair_cost @ taken.sum(axis=1)
            mass[: table.size] = 0
            mass = np.pad(mass, ((0, 0), (0, jumps.max())))
            for jump, move in moves.items():
                mass[:, jump : jump + amounts] += move @ taken
            if mass[: table.size].sum() < 1e-14:
                break
        law, spent = mass.sum(axis=0), self.grid * np.arange(mass.shape[1])
        excess = np.maximum(spent - spent[:, None], 0) @ law
        return Values(float(cost), float((spent + excess / (1 - self.alpha)).min()))

    @torch.no_grad()
    def _chances(self, policy: Policy, step: int) -> Floats:
        """`[pairs, amounts]`, at each multiple of the grid up to where `spent` stops mattering."""
        table = self.table
        amounts = math.ceil(policy.spec.levels.edges[-1] / self.grid) + 1
        mask = np.zeros((table.size, policy.spec.actions), bool)
        mask[table.pair_state, self.action] = True
        inputs = policy.inputs(
            torch.from_numpy(self.observation.repeat(amounts)),
            torch.from_numpy(np.tile(self.grid * np.arange(amounts), table.size)),
            torch.full((table.size * amounts,), step),
        )
        logs = policy.log_probabilities(inputs, torch.from_numpy(mask.repeat(amounts, axis=0)))
        chances = logs.double().softmax(1).reshape(table.size, amounts, -1).numpy()
        return chances[table.pair_state, :, self.action]


def _numbered(names: tuple[str, ...]) -> Indices:
    return np.array([int(name) if name.isdigit() else 0 for name in names])


class Position(gymnasium.Env):
    """Buy a_t in [0, 1] of one asset in each of four rounds, for a gain of r_t a_t - a_t^2 / 2.

    At the end the position s = sum(a) loses s Z, with Z standard normal, so CVaR = k s for
    k = pdf(z_alpha) / (1 - alpha). E[G] and every E(C - xi)+ are convex in a, so randomising cannot
    help, and the optimum is a_t = r_t - mu, with the price mu that makes k s equal the limit.
    """

    RETURNS = (0.9, 0.5, 0.8, 0.6)
    observation_space = spaces.Box(0.0, 4.0, (2,))
    action_space = spaces.Box(0.0, 1.0, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.round, self.held = 0, 0.0
        return np.array([self.RETURNS[0], 0.0], np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        bought = float(action[0])
        gain = self.RETURNS[self.round] * bought - bought**2 / 2
        self.round, self.held = self.round + 1, self.held + bought
        over = self.round == len(self.RETURNS)
        seen = np.array([0.0 if over else self.RETURNS[self.round], self.held], np.float32)
        loss = self.held * self.np_random.standard_normal() if over else 0.0
        return seen, gain, over, False, {"cost": loss}

    @classmethod
    def optimum(cls, alpha: float, limit: float) -> float:
        """The least E[G], for a limit that binds and leaves every purchase positive."""
        returns = np.array(cls.RETURNS)
        held = limit * (1 - alpha) / stats.norm.pdf(stats.norm.ppf(alpha))
        price = (returns.sum() - held) / len(returns)
        assert 0 < price < returns.min()
        return float((price**2 - returns**2).sum() / 2)

    @classmethod
    @torch.no_grad()
    def judge(cls, policy: Policy, alpha: float, draws: int = 200_000) -> Values:
        """A policy's values, averaging over its own draws and integrating over Z."""
        held, cost = torch.zeros(draws), 0.0
        with torch.random.fork_rng():
            torch.manual_seed(0)
            for step, gain in enumerate(cls.RETURNS):
                seen = torch.stack([torch.full_like(held, gain), held], dim=1)
                draw = policy(seen, torch.zeros(draws), torch.full((draws,), step)).sample()
                bought = policy.actions.decode(draw)[:, 0]
                held, cost = held + bought, cost + float((bought**2 / 2 - gain * bought).mean())
        scale = held.double().clamp(min=1e-9).numpy()

        def bound(xi: float) -> float:
            excess = scale * stats.norm.pdf(xi / scale) - xi * stats.norm.sf(xi / scale)
            return xi + excess.mean() / (1 - alpha)

        return Values(cost, float(optimize.minimize_scalar(bound, bounds=(0, 16)).fun))
