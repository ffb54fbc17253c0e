"""A rule's tuned values, beside those that it was given with."""

from cvar_torch.reporting.page import Listing, Section
from cvar_torch.reporting.records import Record
from cvar_torch.wording.tuning import finding_lines


def tuning_section(record: Record) -> list[Section]:
    """Nothing, unless the run tuned a rule."""
    result = record.result if record.tuned else record.result.get("tuned")
    if not result:
        return []
    found, rows = result["tuning"], []
    for name, value in result["parameters"].items():
        ends = found["ranges"].get(name)
        searched = "around the default" if name in found["ranges"] else "held fixed"
        searched = f"{ends[0]:g} to {ends[1]:g}" if ends else searched
        rows.append([name, str(found["given"][name]), str(value), searched])
    table = Listing(rows, ("Parameter", "As given", "Tuned", "Searched"))
    return [Section("The rule's parameters", finding_lines(result), tables=[table])]
