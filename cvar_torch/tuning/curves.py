"""What TensorBoard and the progress bar show of a search."""

from cvar_torch.tuning.tuner import Tuner


def scalars(tuner: Tuner) -> dict[str, float]:
    """The latest generation's centre, by the tags that training has for the same figures."""
    latest, risk, work = tuner.search.history[-1], tuner.risk, tuner.work
    values = tuner.space.values(latest.centre)
    found = {f"parameters/{axis.name}": values[axis.name] for axis in tuner.space.axes}
    found |= {"work/episodes": work.episodes, "work/steps": work.steps}
    if latest.episodes is None:
        return found
    outcomes, headline = tuner.shown(latest.episodes.outcomes), risk.headline
    found |= {
        "cost/mean": outcomes.mean_cost,
        "risk/mean": outcomes.column(headline.column).mean_risk,
        "risk/cvar": headline.measure(outcomes),
        "risk/limit": risk.limit,
    }
    for place, limit in enumerate(getattr(risk, "listed", ()) and risk.limits):
        name = f"limit_{place}_{limit.kind}_{limit.cost_name}"
        found |= {f"{name}/value": limit.measure(outcomes), f"{name}/limit": limit.limit}
    return {tag: float(value) for tag, value in found.items() if value is not None}


def figures(tuner: Tuner) -> str:
    """The progress bar's text."""
    text, latest = f"generation {tuner.work.iterations}", tuner.search.history and scalars(tuner)
    if latest and "cost/mean" in latest:
        text += f"  cost {latest['cost/mean']:.4g}  CVaR {latest['risk/cvar']:.4g}"
    return text
