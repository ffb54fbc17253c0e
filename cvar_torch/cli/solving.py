"""The `solve` command. It imports PyTorch only to evaluate a `policy.pt`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from cvar_torch import checks, exact
from cvar_torch.cli import console, entry, exact_records, saved, summary, targets
from cvar_torch.cli.build import build_problem, build_risk, saved_environment
from cvar_torch.cli.entry import Config
from cvar_torch.data.policy_csv import read_policy, write_policy
from cvar_torch.envs.table import Table, TablePolicy
from cvar_torch.envs.totals import refuse_on_table
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.storage import data_files, run_folder
from cvar_torch.storage.files import replacing, write_json
from cvar_torch.storage.run_folder import RunFolder


def solve(typed: Config) -> None:
    """Find a table's exact optimum, and the exact values of a policy if one is given."""
    config = targets.section("", typed, ("env", "risk", "limits", "run", "policy_file", "step"))
    out = RunFolder(entry.output_dir())
    out.check_unused()
    step = None if config["step"] is None else checks.number("step", config["step"], above=0)
    if config["run"] is not None:
        config = _with_run(config)
    manifest = saved.describe_job("solve", data_files.note(config["env"])) | {"finished": True}
    table, lines = build_problem(config["env"])
    if not isinstance(table, Table):
        raise InputError("solve needs a table: give env=table env.path=FILE, or a built-in table.")
    risk, _ = build_risk(config["risk"], limits=config["limits"])
    refuse_on_table(table.name, risk.costs, table.risk_costs)
    for cost in risk.costs:
        table.cost_column(cost)
    console.say(*lines, summary.goal(risk))
    given = None if config["policy_file"] is None else _read_policy(config["policy_file"], table)
    if exact_records.is_plain(table, risk, given):
        values = (
            None if given is None else asdict(exact.evaluate(table, given, risk.alpha, step=step))
        )
        record, policy = _optimum(table, risk, step)
        record["policy"] = values
        lines = [*_optimum_lines(record), *_policy_lines(record)]
    else:
        values = None if given is None else exact_records.of_policy(table, given, risk, step)
        record, policy = exact_records.of_optimum(table, risk, step)
        record["policy"] = values
        lines = exact_records.optimum_lines(record)
        lines += exact_records.policy_lines("The given policy", values, record["expected_cost"])
    with out.locked():
        out.check_unused()
        with replacing(out.path / run_folder.POLICY_TABLE) as partial:
            write_policy(partial, table, policy)
        write_json(out.path / run_folder.RESULT, record)
        out.write_settings(manifest, config)
    console.say("", *lines, summary.files_line(out))


def _with_run(typed: Config) -> Config:
    """The run's table, limit and policy, but for what the command line gives."""
    run = RunFolder(typed["run"])
    trained, changes = run.config(), saved.overridden(typed)
    groups = {override.partition("=")[0] for override in entry.overrides()}
    config = typed | {"risk": trained["risk"]}
    if "risk" in groups:
        config["risk"]["kind"] = typed["risk"]["kind"]
    if not groups & {"risk", "risk.limit", "limits"}:
        config["limits"] = trained.get("limits")
    elif "risk" not in groups and "limits" in groups:
        config["risk"] |= {"kind": Risk.kind, "cap": None}
    if "env" not in groups:
        config["env"] = saved_environment(run, trained["env"])
    for key, value in changes.items():
        saved.assign(config, key, value)
    return config | {"policy_file": typed["policy_file"] or str(run.path)}


def _read_policy(given: Any, table: Table) -> TablePolicy:
    path = Path(str(given)).expanduser()
    if path.is_dir():
        path = RunFolder(path).require(run_folder.POLICY_TABLE)
    if path.suffix != ".pt":
        return read_policy(path, table)
    from cvar_torch.sampling.table.sampler import TableSampler
    from cvar_torch.storage.policy_file import load_policy
    from cvar_torch.training.preparation.first_policy import check_fit

    policy, sampler = load_policy(path), TableSampler(table)
    check_fit(policy, sampler)
    return sampler.table_policy(policy)


def _optimum(table: Table, risk: Risk, step: float | None) -> tuple[dict[str, Any], TablePolicy]:
    """The record of the optimum, and its policy: the least risky one if none is feasible."""
    best = exact.solve(table, risk.alpha, risk.limit if risk.kind == "cvar" else None, step=step)
    feasible, policy, cost, cvar = best.feasible, best.policy, best.expected_cost, best.cvar
    extras: dict[str, Any] = {"threshold": best.threshold}
    if risk.kind == "mean":
        mean = exact.solve_mean(table, risk.limit)
        feasible, policy, cost = mean.feasible, mean.policy, mean.expected_cost
        cvar = exact.evaluate(table, policy, risk.alpha, step=step).cvar
        extras = {"mean_risk": mean.mean_risk, "least_mean_risk": mean.least_mean_risk}
    value = extras.get("mean_risk", cvar)
    limits = [exact_records.entry(limit, value, bool(feasible)) for limit in risk.limits]
    record = {
        "alpha": risk.alpha,
        "limit": risk.limit,
        "feasible": bool(feasible),
        "expected_cost": cost if feasible else None,
        "cvar": cvar if feasible else None,
        "risk_neutral_cost": best.risk_neutral_cost,
        "least_cvar": best.least_cvar,
        "risk_neutral_cvar": best.risk_neutral_cvar,
        "risk": risk.kind,
        "environment": table.name,
        "bracket": None if best.bracket is None else asdict(best.bracket),
        "limits": limits,
        "conflict": [] if feasible else [0],
    }
    return record | extras, policy


def _optimum_lines(record: dict[str, Any]) -> list[str]:
    kind, limit, bracket = record["risk"], record["limit"], record["bracket"]
    if record["feasible"]:
        lines = [
            f"Optimum: expected cost {record['expected_cost']:.8g}, CVaR {record['cvar']:.8g}."
        ]
    else:
        name = "mean risk cost" if kind == "mean" else "CVaR"
        least = record["least_mean_risk" if kind == "mean" else "least_cvar"]
        lines = [
            f"The limit cannot be met: the least {name} of any policy is {least:.8g}. "
            "policy.csv holds the cheapest policy that reaches it."
        ]
    if kind == "cvar" and record["risk_neutral_cvar"] <= limit:
        lines.append("The limit does not bind: the risk-neutral optimum is within it.")
    lines += [
        f"Risk-neutral optimum: expected cost {record['risk_neutral_cost']:.8g}, "
        f"CVaR {record['risk_neutral_cvar']:.8g}.",
        f"Least CVaR of any policy: {record['least_cvar']:.8g}.",
    ]
    if bracket is not None:
        lines.append(
            f"Risk costs were rounded up to multiples of {bracket['step']:g}. The true least CVaR "
            f"is {_between(bracket['cvar'])}"
            + (f", and the optimum {_between(bracket['expected_cost'])}." * (kind == "cvar") or ".")
        )
    return lines


def _policy_lines(record: dict[str, Any]) -> list[str]:
    given, optimum = record["policy"], record["expected_cost"]
    if given is None:
        return []
    line = (
        f"The given policy: expected cost {given['expected_cost']:.8g}, mean risk cost "
        f"{given['mean_risk']:.8g}, VaR {given['var']:.8g}, CVaR {given['cvar']:.8g}."
    )
    if record["risk"] != "none":
        side = "over" if summary.is_over(record["risk"], given, record["limit"]) else "within"
        line += f" It is {side} the limit."
    if optimum:
        line += (
            f" The gap to the optimum is {(given['expected_cost'] - optimum) / abs(optimum):.2%}."
        )
    if given["bracket"] is None:
        return [line]
    return [line, f"With risk costs rounded, its CVaR is {_between(given['bracket']['cvar'])}."]


def _between(ends: tuple[float, float]) -> str:
    return f"between {ends[0]:.8g} and {ends[1]:.8g}"
