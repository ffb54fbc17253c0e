"""What is reported beside a verdict: exact values on a table, and a simulator's held-out data."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.errors import CvarTorchError
from cvar_torch.limits import NoRisk, Risk
from cvar_torch.policies import Policy
from cvar_torch.sampling.making import make_sampler
from cvar_torch.seeds import derive
from cvar_torch.storage.results import describe_assessment
from cvar_torch.verdict import assess

HELD_OUT_EPISODES = 100_000


def exact_figures(table: Table, policy: TablePolicy, risk: Risk) -> dict[str, Any]:
    """The policy's exact values and the optimum of its problem, or why they were `skipped`."""
    from cvar_torch.cli import exact_records

    try:
        return exact_records.of_run(table, policy, risk)
    except CvarTorchError as error:
        return {"skipped": str(error).rstrip(".")}


def held_out_figures(
    env: Any, policy: Policy, risk: Risk, episodes: int, seed: int, poll: Callable[[], None]
) -> dict[str, Any] | None:
    """The policy's figures on the data that a simulator kept from training, if it kept any."""
    later = env.held_out() if hasattr(env, "held_out") else None
    if later is None:
        return None
    count, judged = (
        min(episodes, HELD_OUT_EPISODES),
        NoRisk(risk.alpha, risk.limit, total=risk.total),
    )
    with closing(make_sampler(later)) as sampler:
        found = assess(sampler, policy, judged, count, derive(seed, "held out"), poll=poll)
    return describe_assessment(found)
