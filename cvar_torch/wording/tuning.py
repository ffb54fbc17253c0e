"""What tuning found."""

import shlex

from cvar_torch.wording.comparison import comparison_lines, is_as_given, pasted, seems_inside
from cvar_torch.wording.scenarios import verdict_lines
from cvar_torch.wording.verdict import Record, judged_limits, listing


def tuned_lines(result: Record, simulated: bool) -> list[str]:
    """All that a finished tuning shows."""
    return [
        advice(result),
        *verdict_lines(result, simulated),
        *finding_lines(result),
        work_line(result),
        *([] if is_as_given(result) else comparison_lines(result)),
    ]


def advice(result: Record) -> str:
    """What to deploy."""
    values, theirs = pasted(result["parameters"]), result["compare"]
    if result["risk"] not in ("none", "least") and not seems_inside(result):
        if result["verdict"] == "not_met" or result["verdict_capped"]:
            return f"No setting that was tried keeps the limit. The nearest is {values}."
        return f"Do not deploy yet: the best setting found, {values}, seems to be over the limit."
    undecided = result["verdict"] == "undecided" and judged_limits(result)
    doubt = " It seems inside, but its verdict is undecided." if undecided else ""
    if is_as_given(result):
        return f"Keep your rule as it is: no setting did better than {values}.{doubt}"
    if "error" not in theirs and theirs["differences"][0]["low"] > 0 and result["risk"] != "least":
        doubt += " It is clearly dearer than the rule as given, for a wider margin of safety."
    return f"Deploy {result['rule']} with {values}.{doubt}"


def finding_lines(result: Record) -> list[str]:
    """The values as a command takes them, then what to know of the parameters."""
    found, values = result["tuning"], result["parameters"]
    typed = ",".join(f"{name}:{_typed(value)}" for name, value in values.items())
    lines = [f"For evaluate or train: {shlex.quote(f'parameters={{{typed}}}')}"]
    for name, end in found["at_edge"].items():
        lines.append(
            f"{name}={values[name]!r} lies at the {end} edge of its range. If the rule allows it, "
            "a wider range may do better."
        )
    if idle := found["without_effect"]:
        lines.append(
            f"Changing {listing(idle)} made no difference in the episodes that were tried."
        )
    if failed := found["failed"]:
        setting, message = next(iter(found["failures"].items()))
        some = (
            "One setting failed, and was" if failed == 1 else f"{failed} settings failed, and were"
        )
        lines.append(f"{some} passed over. With {setting}: {message}")
    return lines


def work_line(result: Record) -> str:
    """What it took."""
    return (
        f"Tuning took {result['iterations']:,} generations, {result['episodes']:,} episodes, "
        f"{result['steps']:,} steps and {result['seconds']:.1f} s."
    )


def first_stage_lines(result: Record) -> list[str]:
    """What a training run says of the tuning that it began with."""
    tuned = result.get("tuned")
    return [work_line(tuned), *finding_lines(tuned)] if tuned else []


def _typed(value: object) -> str:
    """In Hydra's syntax."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    return "null" if value is None else repr(value)
