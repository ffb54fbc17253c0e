"""Models that own their loop, for the tests of `as_environment`."""

import random

import ciw
import numpy as np
import simpy
from gymnasium.spaces import Box, Discrete

from cvar_torch import as_environment

RATES, PRICES = (1.0, 2.0), (1.0, 3.0)
"""Of the slow server and the fast one."""


@as_environment(Box(0, np.inf, (1,)), Discrete(2))
def last_in_line(decide, rng, ahead=2):
    """Each customer's server is chosen as they reach it. The risk cost is the last one's stay."""
    env, paid = simpy.Environment(), 0.0
    desk = simpy.Resource(env)

    def customer():
        nonlocal paid
        with desk.request() as turn:
            yield turn
            speed = decide([len(desk.queue)], cost=paid, risk_cost=env.now)
            paid += PRICES[speed]
            yield env.timeout(random.expovariate(RATES[speed]))

    for _ in range(ahead + 1):
        env.process(customer())
    env.run()
    return paid, env.now


@as_environment(Box(0, np.inf, (1,)), Discrete(2))
def gate(decide, rng, hours=4.0):
    """A Ciw queue whose arrivals may be turned away, at a cost of 1. The risk cost is service."""
    ciw.seed(int(rng.integers(2**31)))
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(0.5)],
        service_distributions=[ciw.dists.Exponential(2.0)],
        number_of_servers=[float("inf")],
        baulking_functions=[lambda present, **_: float(decide([present]))],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(hours)
    arrivals = simulation.nodes[0]
    admitted = arrivals.number_accepted_individuals
    return arrivals.number_of_individuals - admitted, admitted


@as_environment(Box(-np.inf, np.inf, (3,)), Discrete(2))
def noisy(decide, rng, steps=5):
    """Draws from all three generators, and more often under action 1."""
    total = 0.0
    for _ in range(steps):
        draws = [random.gauss(0, 1), np.random.normal(), rng.normal()]
        total += sum(draws)
        if decide(draws, risk_cost=total):
            total += np.random.random()
    return -total, total


@as_environment(Box(0, np.inf, (1,)), Discrete(2))
def broken(decide, rng):
    env = simpy.Environment()

    def triage(beds):
        yield env.timeout(1)
        decide([beds])
        return 1 / beds

    env.process(triage(0))
    env.run()
    return 0, 0


def always_fast(observation):
    return 1
