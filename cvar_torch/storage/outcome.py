"""The files of a verdict."""

from typing import Any

from cvar_torch.limits import Risk
from cvar_torch.storage import run_folder
from cvar_torch.storage.distributions import describe_distributions
from cvar_torch.storage.files import write_json
from cvar_torch.storage.results import save_evidence
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.verdict import Assessment


def write_outcome(
    run: RunFolder, assessment: Assessment, risk: Risk, record: dict[str, Any]
) -> None:
    """Write the verdict's files, with the result last. A tuning's evidence serves comparisons."""
    distributions = describe_distributions(assessment.outcomes, risk)
    write_json(run.path / run_folder.DISTRIBUTION, distributions)
    save_evidence(run, assessment, even_decided="tuning" in record)
    write_json(run.path / run_folder.RESULT, record)
