"""A SimPy model of a day in an emergency department, which calls its rule at each arrival.

The rule may divert the patient, and call in a doctor. Both cost money, and the risk cost is the
hours that patients wait. Only the last two functions were added for cvar_torch.

python -m cvar_torch.evaluate env.factory=examples.emergency:day rule=examples.emergency:rule \
    risk.limit=50
"""

import random
from types import SimpleNamespace

import simpy
from gymnasium.spaces import Box, MultiBinary

import cvar_torch

HOURLY = [3, 2.5, 2, 2, 2, 2.5, 3.5, 5, 7, 8.5, 9, 9, 8.5, 8, 7.5, 7.5, 8, 8.5, 8, 7, 6, 5, 4, 3.5]
CLASSES = {  # share, mean minutes with doctor, priority, cost of diverting
    "urgent": (0.15, 45, 0, None),
    "standard": (0.45, 28, 1, 400),
    "minor": (0.40, 15, 2, 120),
}
DOCTORS = 3
CALL_FEE = 150  # per call-in
STANDBY_PER_HOUR = 110
STANDBY_DELAY = 20  # minutes to get here
STANDBY_SHIFT = 120
MAX_STANDBY = 2
DAY = 24 * 60


class ThresholdRule:
    def __init__(self, call_at=4, divert_minor_at=7, divert_standard_at=12):
        self.call_at = call_at
        self.divert_minor_at, self.divert_standard_at = divert_minor_at, divert_standard_at

    def on_arrival(self, ed, kind):
        q = len(ed.queue.items)
        divert = (kind == "minor" and q >= self.divert_minor_at) or (
            kind == "standard" and q >= self.divert_standard_at
        )
        call = q >= self.call_at * (1 + ed.standby)
        return divert, call


class ED:
    def __init__(self, env, rule, rate_scale=1.0):
        self.env, self.rule, self.rate_scale = env, rule, rate_scale
        self.queue = simpy.PriorityStore(env)
        self.busy = 0
        self.standby = 0
        self.cost = 0.0
        self.waits = []
        self.diverted = 0
        self.calls = 0
        for _ in range(DOCTORS):
            env.process(self.doctor())
        env.process(self.arrivals())

    def arrivals(self):
        top = max(HOURLY) * self.rate_scale
        n = 0
        while True:
            yield self.env.timeout(random.expovariate(top / 60))
            if random.random() > HOURLY[int(self.env.now // 60) % 24] * self.rate_scale / top:
                continue
            kind = random.choices(list(CLASSES), [c[0] for c in CLASSES.values()])[0]
            _, mean, prio, divert_cost = CLASSES[kind]
            service = random.gammavariate(2, mean / 2)
            divert, call = self.rule.on_arrival(self, kind)
            if call and self.standby < MAX_STANDBY:
                self.standby += 1
                self.calls += 1
                self.cost += CALL_FEE + STANDBY_PER_HOUR * STANDBY_SHIFT / 60
                self.env.process(self.standby_doctor())
            if divert and divert_cost is not None:
                self.diverted += 1
                self.cost += divert_cost
                continue
            n += 1
            self.queue.put((prio, n, self.env.now, service, kind))

    def treat(self, patient):
        self.waits.append(self.env.now - patient[2])
        self.busy += 1
        yield self.env.timeout(patient[3])
        self.busy -= 1

    def doctor(self):
        while True:
            patient = yield self.queue.get()
            yield from self.treat(patient)

    def standby_doctor(self):
        yield self.env.timeout(STANDBY_DELAY)
        end = self.env.now + STANDBY_SHIFT
        while self.env.now < end:
            with self.queue.get() as get:
                yield get | self.env.timeout(end - self.env.now)
                if not get.triggered:
                    break
            yield from self.treat(get.value)
        self.standby -= 1

    def total_wait_hours(self):
        return (sum(self.waits) + sum(self.env.now - p[2] for p in self.queue.items)) / 60


def run_day(rule, seed, rate_scale=1.0):
    random.seed(seed)
    env = simpy.Environment()
    ed = ED(env, rule, rate_scale)
    env.run(until=DAY)
    return ed.cost, ed.total_wait_hours()


@cvar_torch.as_environment(Box(0, float("inf"), (5,)), MultiBinary(2))
def day(decide, rng, rate=1.0):
    def on_arrival(ed, kind):
        seen = [len(ed.queue.items), ed.standby, CLASSES[kind][2], ed.busy, ed.env.now / 60]
        return decide(seen, cost=ed.cost, risk_cost=ed.total_wait_hours())

    return run_day(SimpleNamespace(on_arrival=on_arrival), int(rng.integers(2**31)), rate)


def rule(observation, call_at=3, divert_minor_at=5, divert_standard_at=10):
    waiting, standby, kind = map(int, observation[:3])
    ed = SimpleNamespace(queue=SimpleNamespace(items=range(waiting)), standby=standby)
    own = ThresholdRule(call_at, divert_minor_at, divert_standard_at)
    return own.on_arrival(ed, list(CLASSES)[kind])
