"""From a user's totals to their assessment and its record, and the folder that keeps both."""

import warnings
from dataclasses import dataclass
from typing import Any

from cvar_torch.data.observed import ObservedTotals
from cvar_torch.envs.totals import SUM
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk, make_risk
from cvar_torch.limits.base import USUAL_ALPHA
from cvar_torch.observed.simulator import Reference, compare
from cvar_torch.observed.verdict import assess_observed
from cvar_torch.storage import run_folder
from cvar_torch.storage.distributions import describe_distributions
from cvar_torch.storage.files import write_json
from cvar_torch.storage.results import describe_assessment
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.verdict import Assessment
from cvar_torch.wording.verdict import is_listed, judged_limits

COMMAND = "observed"
"""What a folder's manifest calls it. Such a folder has no environment to go on with."""
SETTINGS = ("kind", "cost", "total", "alpha", "above", "limit")


@dataclass(frozen=True)
class Judged:
    """An assessment, and the contents of `result.json` and `distribution.json`."""

    assessment: Assessment
    record: dict[str, Any]
    distribution: dict[str, Any]

    def write(self, out: RunFolder, manifest: dict[str, Any], config: dict[str, Any]) -> None:
        """Make a folder that `report` takes."""
        with out.locked():
            out.check_unused()
            write_json(out.path / run_folder.DISTRIBUTION, self.distribution)
            write_json(out.path / run_folder.RESULT, self.record)
            own = {"command": COMMAND, "finished": True, "data": {}}
            out.write_settings(manifest | own, {"env": {}} | config)


def judge(observed: ObservedTotals, risk: Risk, reference: Reference | None) -> Judged:
    """The verdict, and with a `reference` the comparison with its simulator."""
    found = assess_observed(observed.totals, observed.costs, risk)
    record = describe_assessment(found) | {
        "risk": risk.kind,
        "importance": None,
        "held_out": None,
        "observed": observed.name,
        "read": observed.report,
        "matches_simulator": None,
        "simulator": None,
    }
    if reference is not None:
        costs = compare(observed.totals, risk.judged, reference)
        record["matches_simulator"] = not any(each["alarm"] for each in costs)
        about = {"run": reference.name, "episodes": round(reference.episodes)}
        record["simulator"] = about | {"costs": costs}
    columns = dict.fromkeys(limit.column for limit in risk.judged)
    series = [{"cost": risk.costs[i], "totals": observed.totals[:, i].tolist()} for i in columns]
    distribution = describe_distributions(found.outcomes, risk) | {"in_order": series}
    return Judged(found, record, distribution)


def reference_of(name: str, result: dict[str, Any], distribution: dict[str, Any]) -> Reference:
    """From a run's `result.json` and `distribution.json`."""
    laws = {law.get("cost"): law for law in (distribution, *distribution.get("others", ()))}
    if result.get("best") == "rule" and not result.get("rule"):
        warnings.warn(
            f"The episodes are compared with the policy of {name}, which advised keeping the rule. "
            "If the rule is what ran, evaluate it, and give that evaluation as run.",
            stacklevel=3,
        )
    if worst := result.get("worst_scenario"):
        name += f", in its worst scenario {worst},"
    return Reference(name, laws, result.get("effective_episodes") or result["verdict_episodes"])


def simulated_run(run: RunFolder) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those two files, of a run that judged a policy or a rule on a simulator."""
    if (command := run.manifest()["command"]) in (COMMAND, "solve"):
        raise InputError(
            f"{run} is from {command}, which simulates no episodes. Give the folder of train, "
            "tune or evaluate."
        )
    return run.result(), run.distribution()


def request_for(
    result: dict[str, Any] | None,
    limits: Any,
    alpha: float | None = None,
    limit: float | None = None,
    cap: float | None = None,
    total: str | None = None,
) -> Risk:
    """The limits that are given, or else a run's. Its caps were promises about its simulator."""
    judged = [] if result is None else judged_limits(result)
    own_alpha = alpha if alpha is not None else USUAL_ALPHA if result is None else result["alpha"]
    if limits is None and result is not None and is_listed(result) and limit is None:
        if (own_alpha, cap, total) != (result["alpha"], None, None):
            raise InputError(
                "The run has a list of limits, each with its own alpha and cap. Give the whole "
                "list again, as in limits=[{cost:delay,alpha:0.99,limit:13,cap:40}]."
            )
        limits = [{key: own[key] for key in SETTINGS if key in own} for own in judged]
    kind = None
    if limits is None and result is not None and not is_listed(result):
        kind = "mean" if result["risk"] == "mean" else None
        limit = result["limit"] if limit is None else limit
        total = total or next((own.get("total") for own in judged), None)
    return make_risk(kind, own_alpha, limit, cap, limits, total or SUM)
