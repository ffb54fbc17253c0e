"""What the policy does differently from a user's rule."""

import numpy as np

from cvar_torch.reporting.asking import Answers
from cvar_torch.reporting.conditions import Feature, Leaf, leaves, split
from cvar_torch.reporting.contrast import Part, features_of, parts_of, share
from cvar_torch.reporting.contrast_charts import contrast_charts
from cvar_torch.reporting.page import Listing, Section
from cvar_torch.reporting.text import figure

MOST_PARTS, MOST_CONDITIONS, MOST_CHARTS = 3, 5, 3
LEAST_SHARE = 0.05
"""A condition is listed if it holds this share of the differences."""
NOTABLE = 0.005


def contrast_sections(answers: Answers | str | None, subject: str = "policy") -> list[Section]:
    """How often they agree, then where they do not. A text says why there are no answers."""
    title = f"What the {subject} does differently from your rule"
    if not isinstance(answers, Answers):
        return [Section(title, [answers])] if answers else []
    parts, features = parts_of(answers), features_of(answers)
    section = Section(title, [_agreement(answers, parts, subject), *_caveats(answers, subject)])
    if (wavering := np.any([part.wavers for part in parts], axis=0).mean()) >= NOTABLE:
        section.lines.append(
            f"The {subject} draws its actions, so some of the difference is chance: asked twice, "
            f"it agrees with itself in {share(1 - wavering)} of these decisions."
        )
    if len(parts) == 1:
        return [_explained(section, parts[0], features, subject)]
    parts.sort(key=lambda part: -part.differs.mean())
    rows = [[part.name, share(1 - part.differs.mean()), _closeness(part)] for part in parts]
    section.tables.append(Listing(rows, ("Part of the action", "They agree in", "Counting")))
    return [section] + [
        _explained(Section(f"Where {part.name} differs", minor=True), part, features, subject)
        for part in parts[:MOST_PARTS]
        if part.differs.any()
    ]


def _agreement(answers: Answers, parts: list[Part], subject: str) -> str:
    agreed = 1 - np.any([part.differs for part in parts], axis=0).mean()
    where = "on every part of the action " * (len(parts) > 1)
    how = f", counting {_closeness(parts[0])}" * (len(parts) == 1)
    whose = "your rule" if answers.rule_led else f"the {subject}"
    return (
        f"They agree {where}in {share(agreed)} of {len(answers.step):,} decisions{how}. "
        f"Both were asked at each step of {answers.episodes:,} episodes under {whose}."
    )


def _closeness(part: Part) -> str:
    return (
        f"amounts within {figure(part.tolerance)} as equal" if part.tolerance else "exact matches"
    )


def _caveats(answers: Answers, subject: str) -> list[str]:
    if not answers.rule_led:
        return []
    why = "failed in" if answers.failure else "has a state, so it cannot be asked about"
    line = (
        f"Your rule {why} the {subject}'s episodes. What the {subject} does in situations that "
        f"your rule never reaches is not shown. {answers.failure}"
    )
    also = f"The {subject} has a state too, which takes its own earlier answers to have been used."
    return [line.strip(), *[also] * answers.both_remember]


def _explained(section: Section, part: Part, features: list[Feature], subject: str) -> Section:
    """The conditions that hold most of one part's differences, and charts against them."""
    total, used = int(part.differs.sum()), list[int]()
    if total:
        found = sorted(leaves(features, part.kinds), key=lambda x: -part.differs[x.rows].sum())
        found = [x for x in found if part.differs[x.rows].sum() >= LEAST_SHARE * total]
        found = found[:MOST_CONDITIONS]
        used = [place for leaf in found for place in leaf.conditions]
        section.lines.append(_coverage(part, found))
        headings = "When", "Share of decisions", "They differ in", "Share of the differences"
        rows = [_row(part, leaf, features) for leaf in found]
        section.tables.append(Listing(rows, (*headings, f"The {subject}", "Your rule")))
        section.tables_first = True
    everywhere = np.arange(len(part.kinds))
    gains = [split(feature, part.kinds, everywhere)[0] for feature in features]
    telling = [int(x) for x in np.argsort(np.negative(gains), kind="stable") if gains[x] > 0]
    shown = list(dict.fromkeys([*used, *telling] or range(len(features))))[:MOST_CHARTS]
    section.charts = contrast_charts(part, [features[place] for place in shown], subject)
    return section


def _coverage(part: Part, found: list[Leaf]) -> str:
    covered = sum(part.differs[leaf.rows].sum() for leaf in found) / part.differs.sum()
    some = "One condition holds" if len(found) == 1 else f"These {len(found)} conditions hold"
    lead = f"{some} {share(covered)} of the differences."
    if not found[0].conditions:
        lead = "No simple condition tells where they differ."
    ranges = "" if part.options else ": mean (10% to 90%)"
    return f"{lead} The last two columns give what each does when they differ{ranges}."


def _row(part: Part, leaf: Leaf, features: list[Feature]) -> list[str]:
    apart = leaf.rows[part.differs[leaf.rows]]
    wholes = (leaf.rows, len(part.differs)), (apart, len(leaf.rows)), (apart, part.differs.sum())
    shares = [share(len(rows) / whole) for rows, whole in wholes]
    done = [part.words(side[apart]) for side in (part.ours, part.theirs)]
    return [leaf.words(features) or "anywhere", *shares, *done]
