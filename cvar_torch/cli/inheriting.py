"""What a warm start takes from its run: the environment and the limits, unless others are given."""

from pathlib import Path
from typing import Any

from cvar_torch.envs.totals import SUM
from cvar_torch.storage.run_folder import POLICY, RunFolder


def run_behind(warm_start: Any) -> RunFolder | None:
    """The training or tuning run that a folder, or its `policy.pt`, stands for."""
    path = Path(str(warm_start)).expanduser()
    run = RunFolder(path.parent if path.name == POLICY else path)
    return run if run.command() in ("train", "tune") else None


def inherited_request(
    before: dict[str, Any], typed: dict[str, Any], keys: set[str], default: float | None
) -> dict[str, Any]:
    """The `risk` and `limits` of a run's config, with those of the command line laid over them.

    `keys` are those that were typed. `default` is the limit if neither has one.
    """
    old, limits = before["risk"], typed["limits"]
    given = {name: value for name, value in typed["risk"].items() if f"risk.{name}" in keys}
    same_problem = not any(key.startswith("env.") for key in keys)
    risk = typed["risk"] | {"alpha": old["alpha"], "limit": None}
    if limits is None:
        risk["total"] = old.get("total", SUM)
        same_problem &= given.get("total", risk["total"]) == risk["total"]
        risk["cap"] = old.get("cap") if same_problem else None  # It was a promise about that one.
        if before.get("limits") and not keys & {"risk", "risk.limit", "risk.total"}:
            limits = [x if same_problem else x | {"cap": None} for x in before["limits"]]
            if "alpha" in given:
                limits = [x | {"alpha": given["alpha"]} if "alpha" in x else x for x in limits]
        else:
            risk["limit"] = default if old["limit"] is None else old["limit"]
            unlimited = risk["limit"] is None and "limit" not in given
            if "risk" not in keys and (old["kind"] == "mean" or unlimited):
                risk["kind"] = old["kind"]
    return {"risk": risk | given, "limits": limits}
