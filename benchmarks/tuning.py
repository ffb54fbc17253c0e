"""Tune rules from their first guesses, and set the result beside a long search's.

    python -m benchmarks.tuning [--problems truck dosing] [--seeds 0 1 2] [--jobs 2]
    python -m benchmarks.tuning --way all       # With no ranges.
    python -m benchmarks.tuning --way optuna    # Optuna's default sampler with a penalty.
    python -m benchmarks.tuning --way train     # What `train` recommends after tuning.
    python -m benchmarks.tuning --problems restocking facilities    # Known answers.

Each result is judged on separate episodes, which the best known settings meet too, so the gap is
a paired difference. `CPU` is a run's time over that of a plain loop of as many steps.
"""

import argparse
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks.tuning_problems import KNOWN, SUITE, Case
from cvar_torch import Budget, train_policy, tune_rule
from cvar_torch.limits import Risk, make_risk
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.rules import Rule, bound
from cvar_torch.sampling.making import sampler_for
from cvar_torch.sampling.paired import paired_episodes

CASES = SUITE | KNOWN
JUDGING_SHARE = 0.5
"""Of a problem's budget."""
TRIALS, PENALTY = 40, 10
"""Optuna's trials share the steps equally. A risk 1% over its limit costs 10% of E[G]."""


class Run(NamedTuple):
    gap: float
    risk: float
    """As a share of the limit."""
    met: bool
    cpu: float
    note: str = ""


def request_of(case: Case) -> Risk:
    return make_risk(None, 0.95, None, None, case.limits or None)


def plain_loop(case: Case, rule: Any, steps: float, seed: int) -> Outcomes:
    """Whole episodes, as a user would run them."""
    env, totals, taken = case.make(), [], 0
    timed = "step" in case.rule.__code__.co_varnames
    while taken < steps:
        seen, cost, risk, step, done = env.reset(seed=seed + len(totals))[0], 0.0, 0.0, 0, False
        while not done:
            action = rule(seen, risk, step) if timed else rule(seen)
            seen, reward, ended, cut, info = env.step(action)
            cost, risk, step, done = (
                cost - reward,
                risk + info.get("cost", 0),
                step + 1,
                ended or cut,
            )
        totals.append((cost, risk))
        taken += step
    return Outcomes.of(*np.array(totals, float).T.copy(), steps=taken)


def judged(case: Case, subject: Any) -> Outcomes:
    with sampler_for(case.make, request_of(case), quiet=True) as sampler:
        policy = subject if isinstance(subject, Policy) else bound(Rule.of(subject), sampler)[1]
        length = paired_episodes(sampler, policy, 2, 0).outcomes.length
        return paired_episodes(
            sampler, policy, int(JUDGING_SHARE * case.steps / length), 1
        ).outcomes


@cache
def reference(name: str) -> float:
    case = CASES[name]
    return judged(
        case, partial(case.rule, **dict(zip(case.ranges, case.best, strict=True)))
    ).mean_cost


def by_optuna(case: Case, seed: int) -> dict[str, float]:
    import optuna

    def objective(trial: Any) -> float:
        values = {name: trial.suggest_float(name, *ends) for name, ends in case.ranges.items()}
        seen = plain_loop(case, partial(case.rule, **values), case.steps / TRIALS, seed << 20)
        over = sum(max(x.measure(seen) / x.bound - 1, 0) for x in request_of(case).limits)
        return seen.mean_cost + PENALTY * abs(seen.mean_cost) * over

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(dict(zip(case.ranges, case.rule.__defaults__, strict=True)))
    study.optimize(objective, TRIALS)
    return study.best_params


def run(name: str, way: str, seed: int) -> Run:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case, note, met = CASES[name], "", False
    options = {"limits": case.limits or None, "budget": Budget(steps=case.steps), "seed": seed}
    began = time.process_time()
    if way == "optuna":
        subject = partial(case.rule, **by_optuna(case, seed))
    elif way == "train":
        found = train_policy(case.make, warm_start=case.rule, parameters=case.ranges, **options)
        chosen = found.assessment if found.best == "policy" else found.comparison.assessment
        subject = found.policy if found.best == "policy" else found.tuned.rule
        neither = found.lines()[0].startswith("Deploy neither")
        note, met = "neither" if neither else found.best, chosen.verdict == "met"
    else:
        ranges = "all" if way == "all" else case.ranges
        tuned = tune_rule(case.rule, case.make, parameters=ranges, **options)
        subject, met = tuned.rule, tuned.assessment.verdict == "met"
        note = str(tuple(tuned.parameters.values())) * (name in KNOWN)
    seconds, began = time.process_time() - began, time.process_time()
    steps = plain_loop(case, case.rule, case.steps / 10, 0).steps
    alone = (time.process_time() - began) * case.steps / steps
    seen = judged(case, subject)
    risk = max((x.measure(seen) / x.bound for x in request_of(case).limits), default=0.0)
    return Run(
        (seen.mean_cost - reference(name)) / abs(case.cost), risk, met, seconds / alone, note
    )


def main() -> None:
    """Print a Markdown table with a row for each problem, and the totals."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(SUITE))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--way", choices=("ranges", "all", "optuna", "train"), default="ranges")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    options, every, medians = parser.parse_args(), [], []
    print("| Problem | Median gap | Gaps | Risk over the limit | `met` | CPU | |")
    print("|---" * 7 + "|")
    with ProcessPoolExecutor(options.jobs) as pool:
        for name in options.problems:
            runs = list(pool.map(partial(run, name, options.way), options.seeds))
            gaps, risks, met, cpu, notes = zip(*runs, strict=True)
            every, medians = every + runs, [*medians, statistics.median(gaps)]
            cells = [
                f"`{name}`",
                f"{medians[-1]:+.1%}",
                ", ".join(f"{gap:+.1%}" for gap in gaps),
                ", ".join(f"{risk:.2f}" for risk in risks),
                f"{sum(met)} of {len(runs)}",
                f"{statistics.median(cpu):.2f}",
                " ".join(notes),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    outside = [each for each in every if each.risk > 1]
    print(
        f"Median gap {statistics.median(medians):+.1%}. Of {len(every)} runs, "
        f"{sum(each.met for each in every)} are met and {len(outside)} are outside, "
        f"{sum(each.met for each in outside)} of them met. "
        f"Median CPU {statistics.median(each.cpu for each in every):.2f}."
    )


if __name__ == "__main__":
    main()
