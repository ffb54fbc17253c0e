"""`evaluate observed=FILE`."""

from typing import Any

from cvar_torch.cli import console, entry, rules, saved, summary, targets
from cvar_torch.cli.entry import Config
from cvar_torch.data.observed import read_observed
from cvar_torch.errors import InputError, VerdictError
from cvar_torch.observed.judging import judge, reference_of, request_for, simulated_run
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.wording.observed import observed_lines

KEYS = ("observed", "run", "risk", "limits", "strict", "env")
"""The others are about running episodes."""


def evaluate_observed(typed: Config) -> None:
    """Judge the episodes in a file. `env.KEY` are that file's options."""
    for key in sorted(entry.typed_keys() - {"experiment"}):
        if key.partition(".")[0] not in KEYS or key == "env":
            raise InputError(
                f"{key} cannot be given beside observed, since no episodes are run. Give the "
                "limit, and run=RUN to compare with that run's simulator."
            )
    out = RunFolder(entry.output_dir())
    out.check_unused()
    given = targets.given(
        targets.section("risk", typed["risk"], ("alpha", "limit", "cap", "total"))
    )
    result = reference = None
    if typed["run"] is not None:
        run = RunFolder(typed["run"])
        result, distribution = simulated_run(run)
        reference = reference_of(str(run), result, distribution)
    risk = request_for(result, typed["limits"], **given)
    options: dict[str, Any] = targets.given(typed.get("env") or {})
    observed = read_observed(str(typed["observed"]), risk.costs, **options)
    judged = judge(observed, risk, reference)
    config = {key: typed[key] for key in KEYS if key in typed}
    judged.write(out, saved.describe_job("evaluate", {}), config)
    console.say(*observed.report, "", *observed_lines(judged.record), summary.files_line(out))
    if typed["strict"] and judged.record["matches_simulator"] is False:
        raise VerdictError("strict=true, and the episodes are riskier than the simulator's.")
    rules.insist(typed["strict"], judged.record)
