"""What importance sampling gains, in evaluation and in training.

python -m benchmarks.importance [put] [rare] [tilt] [policy] [training] [budgets]

A variance ratio is plain over importance, across repeats of equal episodes, with those that learn
the shift included. Its interval is a 90% bootstrap one.
"""

import argparse
import math
import time
from dataclasses import replace
from importlib.resources import files

import numpy as np
import torch
from scipy import integrate, stats

from benchmarks.problems import LISTED
from cvar_torch import Budget, exact
from cvar_torch.api import evaluate_policy, make_sampler, train_policy
from cvar_torch.applications.short_put import ShortPut
from cvar_torch.arrays import Floats
from cvar_torch.data.tables import read_table
from cvar_torch.envs.table_builder import build_table
from cvar_torch.importance import Importance
from cvar_torch.policies import Levels, Policy
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.table.sampler import TableSampler

RARE_ALPHA, RARE_LIMIT = 0.999, 27.0
SEEDS = 10
BUDGETS = (1_000_000, 3_000_000, 10_000_000, 30_000_000, 100_000_000, 300_000_000)
HEADER = "| Problem | alpha | Episodes | Repeats | Shift used | CVaR, exact | CVaR, mean | Ratio |"


def built_in(name: str) -> TableSampler:
    """The sampler of a built-in table."""
    return TableSampler(read_table(str(files("cvar_torch.envs") / "tables" / f"{name}.csv")))


def estimates(
    sampler: Sampler,
    policy: Policy,
    alpha: float,
    episodes: int,
    repeats: int,
    sampling: str | Importance,
) -> Floats:
    """`[3, repeats]`: VaR, CVaR, and whether the episodes were shifted."""
    found = (
        evaluate_policy(policy, sampler, alpha, episodes=episodes, seed=seed, sampling=sampling)
        for seed in range(repeats)
    )
    return np.array([(a.var, a.cvar, a.sampling != "plain") for a in found]).T


def ratio(plain: Floats | float, shifted: Floats) -> str:
    """The variance ratio and its interval. `plain` is paired estimates, or their variance."""
    if np.ptp(shifted) < 1e-12 and np.ptp(plain) < 1e-12:
        return "both exact"
    picks = np.random.default_rng(0).integers(len(shifted), size=(2000, len(shifted)))
    picks[0] = np.arange(len(shifted))
    above = plain if isinstance(plain, float) else plain[picks].var(1, ddof=1)
    ratios = above / shifted[picks].var(1, ddof=1)
    low, high = np.quantile(ratios, [0.05, 0.95])
    digits = max(2 - int(math.log10(max(ratios[0], 1))), 0)
    return f"{ratios[0]:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"


def heading(columns: str) -> None:
    """Start a table."""
    print(f"\n{columns}\n|{'---|' * (columns.count('|') - 1)}")


def compare(
    name: str,
    sampler: TableSampler,
    policy: Policy,
    alpha: float,
    form: str,
    episodes: int,
    repeats: int,
) -> None:
    """Print one row of `HEADER`."""
    plain = estimates(sampler, policy, alpha, episodes, repeats, "plain")[1]
    _, cvar, used = estimates(sampler, policy, alpha, episodes, repeats, Importance(form))
    truth = exact.evaluate(sampler.table, sampler.table_policy(policy), alpha).cvar
    print(
        f"| {name} | {alpha} | {episodes:,} | {repeats} | {used.mean():.0%} | {truth:.3f} "
        f"| {cvar.mean():.3f} | {ratio(plain, cvar)} |",
        flush=True,
    )


def put_in_closed_form(option: ShortPut, alpha: float) -> tuple[float, float, float]:
    """VaR, CVaR, and the number of episodes times the variance of plain sampling's CVaR."""

    def loss(x: float) -> float:
        return option.strike - option.median * math.exp(option.deviation * x) - option.proceeds

    edge = stats.norm.ppf(1 - alpha)
    first, second = (
        integrate.quad(lambda x, k=k: (loss(x) - loss(edge)) ** k * stats.norm.pdf(x), -12, edge)[0]
        for k in (1, 2)
    )
    return loss(edge), loss(edge) + first / (1 - alpha), (second - first**2) / (1 - alpha) ** 2


def put(episodes: int = 20_000, repeats: int = 1000) -> None:
    """The noise shift, against the exact variance of plain sampling."""
    option = ShortPut()
    sampler = make_sampler(option)
    heading("| alpha | VaR, exact | VaR, mean | CVaR, exact | CVaR, mean | Worst error | Ratio |")
    for alpha in (0.95, 0.99, 0.995):
        true_var, true_cvar, variance = put_in_closed_form(option, alpha)
        policy = Policy(sampler.spec)
        var, cvar, _ = estimates(sampler, policy, alpha, episodes, repeats, "importance")
        print(
            f"| {alpha} | {true_var:.4f} | {var.mean():.4f} | {true_cvar:.4f} | {cvar.mean():.4f} "
            f"| {np.abs(cvar / true_cvar - 1).max():.2%} | {ratio(variance / episodes, cvar)} |",
            flush=True,
        )


def rare_optimum(sampler: TableSampler) -> Policy:
    """The exact optimum at the rare level, as a policy. It owes nothing to any learner."""
    best = exact.solve(sampler.table, RARE_ALPHA, RARE_LIMIT).policy.probability
    states, levels, actions = best.shape
    policy = Policy(replace(sampler.spec, levels=Levels(0.0, 1.0, levels)))
    (terms,) = policy.parameters()
    terms.data.view(states, -1, actions)[:, 1 : 1 + levels] = torch.tensor(np.log(best + 1e-12))
    return policy


def plain_variance(sampler: TableSampler, policy: Policy, alpha: float) -> float:
    """The number of plain episodes times the variance of their CVaR, exactly, for whole costs."""
    table, probabilities = sampler.table, sampler.table_policy(policy)
    var, cap = exact.evaluate(table, probabilities, alpha).var, sampler.risk_cap(policy)
    assert cap is not None
    excess = [exact.expected_excess(table, probabilities, xi) for xi in np.arange(var, cap + 1)]
    # For a whole number x >= 0, x^2 = 2 (x + (x - 1)+ + (x - 2)+ + ...) - x.
    return (2 * sum(excess) - excess[0] - excess[0] ** 2) / (1 - alpha) ** 2


def rare(episodes: int = 100_000, repeats: int = 400) -> None:
    """The tilt's cut in the squared error of CVaR on `routing`, under two fixed policies."""
    sampler = built_in("routing")
    heading("| Policy | CVaR, exact | CVaR, mean | Cut in squared error |")
    for name, policy in {"optimum": rare_optimum(sampler), "uniform": Policy(sampler.spec)}.items():
        truth = exact.evaluate(sampler.table, sampler.table_policy(policy), RARE_ALPHA).cvar
        cvar = estimates(sampler, policy, RARE_ALPHA, episodes, repeats, "importance")[1]
        plain, squares = plain_variance(sampler, policy, RARE_ALPHA) / episodes, (cvar - truth) ** 2
        resampled = np.random.default_rng(0).choice(squares, (2000, repeats)).mean(1)
        low, high = np.quantile(plain / resampled, [0.05, 0.95])
        cut = f"{plain / squares.mean():.0f} ({low:.0f} to {high:.0f})"
        print(f"| {name} | {truth:.3f} | {cvar.mean():.3f} | {cut} |", flush=True)


def tilt() -> None:
    """The transition tilt on `routing`, before and after training."""
    sampler = built_in("routing")
    trained = train_policy(
        sampler, RARE_ALPHA, RARE_LIMIT, sampling="importance", budget=Budget(episodes=10_000_000)
    )
    heading(HEADER)
    for name, policy in {"uniform": Policy(sampler.spec), "trained": trained.policy}.items():
        compare(f"routing, {name}", sampler, policy, RARE_ALPHA, "tilt", 100_000, 100)


def policy() -> None:
    """The policy shift, where the policy's own draws cause the tail and on the six tables."""
    rows = [(t, action, t + 1, 1, 1, int(action == 3)) for t in range(12) for action in range(4)]
    own = TableSampler(build_table(rows))
    heading(HEADER)
    compare("own draws", own, Policy(own.spec), 0.99, "policy", 10_000, 60)
    for name, (alpha, limit) in LISTED.items():
        sampler = built_in(name)
        trained = train_policy(sampler, alpha, limit, budget=Budget(episodes=1_000_000)).policy
        for label, chosen in {"uniform": Policy(sampler.spec), "trained": trained}.items():
            compare(f"{name}, {label}", sampler, chosen, alpha, "policy", 10_000, 60)


def _runs(sampling: str, budget: Budget, most_misses: int = SEEDS) -> bool:
    """Train on `routing` for each seed, print a row, and say if at most one run missed."""
    sampler = built_in("routing")
    optimum = exact.solve(sampler.table, RARE_ALPHA, RARE_LIMIT).expected_cost
    runs, good, start = [], 0, time.process_time()
    while len(runs) < SEEDS and len(runs) - good <= most_misses:
        result = train_policy(
            sampler, RARE_ALPHA, RARE_LIMIT, sampling=sampling, budget=budget, seed=len(runs)
        )
        truth = exact.evaluate(sampler.table, sampler.table_policy(result.policy), RARE_ALPHA)
        gap, inside = truth.expected_cost / optimum - 1, truth.cvar <= RARE_LIMIT
        runs.append((gap, inside, result.assessment.verdict == "met", result.work.episodes))
        good += inside and gap <= 0.02
    gaps, insides, met, episodes = np.array(runs).T
    print(
        f"| {sampling} | {f'{budget.episodes:,}' if budget.episodes else 'default'} "
        f"| {good} of {len(runs)} | {insides.sum():.0f} | {met.sum():.0f} | {np.median(gaps):.2%} "
        f"| {gaps.max():.2%} | {np.median(episodes):,.0f} "
        f"| {(time.process_time() - start) / len(runs):.1f} |",
        flush=True,
    )
    return good >= SEEDS - 1


RUNS = (
    "| Sampling | Budget | Inside and within 2% | Inside | `met` | Median gap | Worst gap "
    "| Median episodes | CPU seconds a run |"
)


def training() -> None:
    """Training at a rare level with the default budget."""
    heading(RUNS)
    _runs("importance", Budget())


def budgets() -> None:
    """The least budget at which nine seeds in ten succeed. A budget is left at its second miss."""
    heading(RUNS)
    for sampling in ("importance", "plain"):
        any(_runs(sampling, Budget(episodes=episodes), most_misses=1) for episodes in BUDGETS)


def main() -> None:
    """Run the parts that are asked for, or all."""
    parts = {part.__name__: part for part in (put, rare, tilt, policy, training, budgets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    torch.set_num_threads(1)
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
