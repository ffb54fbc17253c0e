"""Five problems on which no default is tuned. A rule's defaults are its owner's first guess."""

import math

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from benchmarks.everyday_problems import Problem


class Microgrid(gym.Env):
    """Four days, by the hour, of a village with solar panels, a 300 kWh battery and a generator.

    The generator gives 20 to 60 kW, and is off if asked for less. A start costs 20.
    G is the generator's cost, and 0.5 for each kWh not served. C counts those kWh.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (5,)), Box(0.0, 60.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.charge, self.running, self.cloud, self.busy, self.t = 150.0, False, 0.0, 0.0, 0
        return np.float32([150, 0, 45, 0, 0]), {}

    def step(self, action):
        running, hour = bool(action[0] >= 20), self.t % 24
        output = float(action[0]) * running
        weather, use = self.np_random.normal(size=2).tolist()
        self.cloud, self.busy = 0.95 * self.cloud + 0.35 * weather, 0.8 * self.busy + 0.1 * use
        sun = 170 * max(math.sin(math.pi * (hour - 6) / 12), 0) / (1 + math.exp(self.cloud - 0.5))
        load = (40 + 45 * math.exp(-((hour - 19) ** 2) / 8)) * math.exp(self.busy)
        spare = output + sun - load
        charge = self.charge + (0.85 * spare if spare > 0 else spare)
        unserved = max(-charge, 0.0)
        cost = running * (20 * (not self.running) + 6 + 0.28 * output) + 0.5 * unserved
        self.charge, self.running, self.t = min(max(charge, 0.0), 300.0), running, self.t + 1
        return (
            np.float32([self.charge, running, load - sun, self.cloud, self.t % 24]),
            -cost,
            False,
            self.t == 96,
            {"cost": unserved},
        )


def cycle_charging(seen, start=80.0, band=100.0, evening=50.0):
    low = start + evening * (15 <= seen[4] <= 20)
    return np.float32([60.0 * (seen[0] < low + band * seen[1])])


class Outbreak(gym.Env):
    """An epidemic in a city, in half-weeks, until a vaccine comes after 40 to 80 of them.

    The actions are the share of contacts to cut, and the beds to staff beyond the usual 150.
    Cases reach hospital three steps later, and beds open after two. G is the cost of the cuts, the
    beds and the cases. C counts the patients with no bed, in each step.
    """

    observation_space, action_space = (
        Box(-np.inf, np.inf, (4,)),
        Box(np.float32([0, 0]), np.float32([0.8, 400])),
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cases, self.beds, self.patients = [300.0, 400.0, 500.0], [0.0, 0.0], 20.0
        self.susceptible, self.drift, self.t = 1.0, 0.0, 0
        self.vaccine = int(self.np_random.integers(40, 81))
        return np.float32([500, 20, 0, 1]), {}

    def step(self, action):
        cut, ordered = float(action[0]), float(action[1])
        self.drift = 0.85 * self.drift + self.np_random.normal(0, 0.06)
        force = 1.5 * math.exp(self.drift) * (1 - cut) * (self.cases[-1] + 10) / 1e6
        cases = -1e6 * self.susceptible * math.expm1(-force)
        self.susceptible -= cases / 1e6
        self.patients = 0.6 * self.patients + 0.02 * self.cases.pop(0)
        beds, self.t = self.beds.pop(0), self.t + 1
        self.cases.append(cases)
        self.beds.append(ordered)
        return (
            np.float32([cases, self.patients, self.drift, self.susceptible]),
            -(100 * cut**2 + 0.02 * ordered + 0.0002 * cases),
            self.t == self.vaccine,
            False,
            {"cost": max(self.patients - 150 - beds, 0.0)},
        )


def tiers(seen, base=0.3, gain=0.1, lead=0.3, cover=0.06):
    cut = base + gain * math.log(max(seen[0], 1) / 3000) + lead * seen[2]
    return np.float32([min(max(cut, 0), 0.8), min(max(cover * seen[0] - 150, 0), 400)])


class Overbooking(gym.Env):
    """40 days of selling a flight of 150 seats at one of eight fares, or not at all.

    Late buyers pay more, and one passenger in eight does not show up. G is minus the takings, after
    200 for each passenger turned away at the gate. C counts those passengers.
    """

    FARES = (80, 110, 140, 180, 220, 270, 330, 400)
    observation_space, action_space = Box(0.0, np.inf, (2,)), Discrete(9)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.booked, self.t = 0, 0
        self.interest = 14 * math.exp(self.np_random.normal(0, 0.2))
        return np.float32([0, 40]), {}

    def step(self, action):
        rng, takings, bumped = self.np_random, 0.0, 0
        if action < len(self.FARES):
            fare = self.FARES[action]
            sold = int(rng.poisson(self.interest * math.exp(-((fare / (150 + 4 * self.t)) ** 2))))
            self.booked, takings = self.booked + sold, float(fare * sold)
        self.t += 1
        if self.t == 40:
            bumped = max(int(rng.binomial(self.booked, rng.beta(35, 5))) - 150, 0)
        return (
            np.float32([self.booked, 40 - self.t]),
            takings - 200 * bumped,
            self.t == 40,
            False,
            {"cost": float(bumped)},
        )


def booking_curve(seen, authorised=165.0, fare=200.0, rise=3.0, gain=3.0):
    if seen[0] >= authorised:
        return len(Overbooking.FARES)
    day = 40 - seen[1]
    wanted = fare + rise * day + gain * (seen[0] - authorised * day / 40)
    return sum(wanted > step for step in (95, 125, 160, 200, 245, 300, 365))


class Refinancing(gym.Env):
    """40 quarters of a debt of 1,000, which floats unless it is fixed, up to 250 a quarter.

    A twentieth of the fixed debt matures in each quarter. Fixing costs the expected rate and a
    premium that wanders. C and G are both the interest paid.
    """

    observation_space, action_space = Box(-np.inf, np.inf, (4,)), Box(0.0, 250.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.fixed, self.coupons, self.rate, self.premium, self.t = 0.0, 0.0, 3.0, 1.2, 0
        return np.float32([0, 3, 1.2, 40]), {}

    def step(self, action):
        new = min(float(action[0]), 1000 - self.fixed)
        self.fixed += new
        self.coupons += new * ((self.rate + 3) / 2 + self.premium)
        interest = (self.coupons + (1000 - self.fixed) * self.rate) / 400
        self.fixed, self.coupons, self.t = 0.95 * self.fixed, 0.95 * self.coupons, self.t + 1
        move, mood = self.np_random.normal(size=2).tolist()
        self.rate = max(self.rate + 0.05 * (3 - self.rate) + 0.35 * self.rate**0.5 * move, 0.05)
        self.premium += 0.2 * (1.2 - self.premium) + 0.3 * mood
        return (
            np.float32([self.fixed, self.rate, self.premium, 40 - self.t]),
            -interest,
            False,
            self.t == 40,
            {"cost": interest},
        )


def hedge_ratio(seen, share=0.5, by_rate=0.0, by_premium=0.2, taper=0.0):
    wanted = share + by_rate * (seen[1] - 3) - by_premium * (seen[2] - 1.2)
    wanted -= taper * (1 - seen[3] / 40)
    return np.float32([min(max(1000 * wanted - seen[0], 0), 250)])


class Triage(gym.Env):
    """100 insurance claims, each with an amount and a fraud score. About 3 are false.

    A claim is paid, checked at a desk for 150, which finds half of the frauds, or investigated,
    which finds all. That costs 600, and 300 more for each case still open. G is these expenses and
    the false claims that are paid. C is the false claims alone.
    """

    observation_space, action_space = Box(0.0, np.inf, (3,)), Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.open, self.t = 0, 0
        return self.next_claim(), {}

    def next_claim(self):
        size, suspicion = self.np_random.normal(size=2).tolist()
        self.amount = min(3000 * math.exp(size), 50_000)
        self.score = 1 / (1 + math.exp(4 - suspicion))
        return np.float32([self.amount, self.score, self.open])

    def step(self, action):
        fraud, closing = self.np_random.random(2).tolist()
        lost = self.amount * (fraud < self.score * (1, 0.5, 0)[action])
        expense = (0, 150, 600 + 300 * self.open)[action]
        self.open, self.t = max(self.open + int(action == 2) - (closing < 0.25), 0), self.t + 1
        return self.next_claim(), -(expense + lost), False, self.t == 100, {"cost": lost}


def referral(seen, desk=300.0, field=900.0, per_case=600.0, power=1.0):
    exposure = seen[1] * 3000 * (seen[0] / 3000) ** power
    return 2 if exposure > field + per_case * seen[2] else int(exposure > desk)


PROBLEMS = {
    "microgrid": Problem(
        Microgrid,
        0.95,
        150,
        cycle_charging,
        {"start": (0, 120), "band": (10, 250), "evening": (0, 250)},
        (44.9, 98.6, 89.8),
    ),
    "outbreak": Problem(
        Outbreak,
        0.9,
        100,
        tiers,
        {"base": (0.1, 0.5), "gain": (0, 0.3), "lead": (0, 1), "cover": (0, 0.1)},
        (0.1516, 0.1997, 0.512, 0.05326),
    ),
    "overbooking": Problem(
        Overbooking,
        0.95,
        10,
        booking_curve,
        {"authorised": (150, 200), "fare": (120, 300), "rise": (0, 8), "gain": (0, 10)},
        (172.46, 238.5, 4.628, 7.339),
    ),
    "refinancing": Problem(
        Refinancing,
        0.95,
        525,
        hedge_ratio,
        {"share": (-1, 1), "by_rate": (0, 0.8), "by_premium": (0, 3), "taper": (0, 1.5)},
        (0.186, 0.3274, 1.425, 0.893),
    ),
    "triage": Problem(
        Triage,
        0.9,
        21_000,
        referral,
        {"desk": (50, 800), "field": (100, 2000), "per_case": (0, 1000), "power": (0.8, 2.2)},
        (209.4, 700.0, 600.5, 1.225),
    ),
}
