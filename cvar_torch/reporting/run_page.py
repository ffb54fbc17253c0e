"""The page about one run."""

from functools import partial

import numpy as np

from cvar_torch import wording
from cvar_torch.applications.portfolio import Portfolio
from cvar_torch.applications.reinsurance import Reinsurance
from cvar_torch.envs.totals import SUM, Series
from cvar_torch.reporting.behaviour import StateMap
from cvar_torch.reporting.contrast_section import contrast_sections
from cvar_torch.reporting.deployment import keeps_rule, led_by_advice
from cvar_torch.reporting.episode_section import episode_section
from cvar_torch.reporting.labels import Signals
from cvar_torch.reporting.learning_charts import learning_charts, search_charts
from cvar_torch.reporting.page import Card, Listing, Page, Section
from cvar_torch.reporting.policy_charts import decision_charts, state_chart
from cvar_torch.reporting.price import price_cards
from cvar_torch.reporting.records import Record
from cvar_torch.reporting.replaying import Replay, replay
from cvar_torch.reporting.review_section import TONES, review_cards, review_section
from cvar_torch.reporting.risk_section import comparison_section, risk_sections
from cvar_torch.reporting.scenario_section import scenario_section
from cvar_torch.reporting.text import cost_words, figure, tail_share
from cvar_torch.reporting.tuning_section import tuning_section
from cvar_torch.reporting.units import COST, Units
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.wording.comparison import unused_lines
from cvar_torch.wording.tuning import work_line
from cvar_torch.wording.verdict import is_listed, listing

STEADY = 0.002
"""Actions that vary by less than this share of their size count as constant."""


def run_page(folder: RunFolder, episodes: int | None, units: Units) -> Page:
    """The verdict, the risk, the policy and its training."""
    record = Record.of(folder)
    result, again = record.result, replay(record, episodes)
    units = units.beside(again.env)
    # The indented lines hold figures, which are cards here.
    said = [line for line in wording.verdict_lines(result, not record.on_table) if line[0] != " "]
    headline, _, rest = said[0].partition(". ")
    lines = [*_currency_lines(record), rest, *said[1:]]
    risk = risk_sections(record, units)
    beside = [*comparison_section(record), *contrast_sections(again.answers, record.subject)]
    tuning, leads = tuning_section(record), record.tuned or keeps_rule(record)
    sections = [*scenario_section(record), *risk, *tuning * (not leads), *beside]
    sections.append(_policy(record, again))
    sections += episode_section(again, units, record.objective)
    cards = [*_cards(record, units), *price_cards(record, again.env, units.of(COST))]
    tone, later = result["verdict"] if record.limits else "", result["held_out"]
    if later and result["limit"] is not None and later["cvar"] > result["limit"]:
        tone = TONES["over"]
    if "statistics" in (review := result.get("review") or {}):
        sections.insert(0 if review["honest"] else len(risk), review_section(review))
        if review["honest"]:
            tone, cards = TONES[review["outlook"]], review_cards(review)
            cards.append(_worst_card(record, units.of(record.headline_cost), "simulated "))
            lines += [f"Figures are in {units.of(COST)}."] * bool(units.of(COST))
    if record.trained:
        *about_limit, ending = wording.training_lines(result)
        lines = [*wording.no_update_lines(result), *lines, *about_limit]
        lines += unused_lines(result)
        lines += [*wording.exact_lines(result), *[ending] * record.ran_out]
        note = "Training explores, so its curves need not end at the returned policy's figures."
        sections.append(Section("Training", [f"{ending} {note}"], learning_charts(record)))
    how = f"Trained by {result['algorithm']}" if record.trained else "Evaluated"
    how += f" under the rule {result['rule']}" if result.get("rule") else ""
    if record.tuned:
        how = f"Tuned {result['rule']}"
        sections.append(Section("Search", [work_line(result)], search_charts(record)))
    page = Page(
        title=result["environment"],
        subtitle=f"{_goal(record)} {how}, seed {result['seed']}, {record.when}.",
        verdict=tone,
        headline=headline,
        lines=[line for line in lines if line],
        cards=cards,
        sections=[*tuning * leads, *sections, _setup(record, again.about)],
        flags=record.flags,
    )
    return led_by_advice(page, record)


def _currency_lines(record: Record) -> list[str]:
    """Why the page's policy is not, or will not stay, the run's latest."""
    if not record.manifest["finished"]:
        return ["The run is being extended, or was stopped in that. This is its last result."]
    if record.superseded:
        run = RunFolder(record.result["run"])
        return [f"{run} was trained further after this evaluation, and has another policy now."]
    return []


def _goal(record: Record) -> str:
    result, best = record.result, record.objective.best
    cvar = f"CVaR (the worst {tail_share(result['alpha'])} of episodes)"
    cvar += f" of the {cost_words(record.headline_cost)}" * bool(record.headline_cost)
    if result["risk"] == "least":
        return f"Goal: the least {cvar}, and among near ties {best}."
    if result["risk"] == "none" or not record.limits:
        return f"Goal: {best}, with no limit on risk."
    named = [("mean risk cost" if result["risk"] == "mean" else cvar, result["limit"])]
    if is_listed(result):
        named = [(own["label"], own["limit"]) for own in record.limits]
    kept = listing(f"{name} at most {limit:g}" for name, limit in named)
    return f"Goal: {best} with {kept}."


def _cards(record: Record, units: Units) -> list[Card]:
    result, error = record.result, figure(record.result["expected_cost_error"], 2)
    cost = figure(record.objective.sign * result["expected_cost"])
    cards = [
        Card(record.objective.name.capitalize(), cost, f"standard error {error}", units.of(COST))
    ]
    if not is_listed(result):
        cards += _one_limits_cards(record, units.of(None))
    for own in record.limits if is_listed(result) else ():
        unit = "" if own["kind"] == "chance" else units.of(own["cost"])
        note = f"limit {figure(own['limit'])}: {own['verdict'].replace('_', ' ')}"
        cards.append(Card(own["label"], figure(own["value"]), note, unit))
    if record.exact.get("gap") is not None and result["risk"] != "least":
        optimum = f"which costs {figure(record.exact['optimum'])}"
        cards.append(Card("Gap to the exact optimum", f"{record.exact['gap']:.2%}", optimum))
    if result["risk"] == "least" and record.exact.get("least_risk") is not None:
        cards.append(Card("Least CVaR of any policy", figure(record.exact["least_risk"]), "exact"))
    if later := result["held_out"]:
        cost = f"expected cost {figure(later['expected_cost'])}"
        cards.append(Card("CVaR on held-out data", figure(later["cvar"]), cost, units.of(None)))
    return cards


def _one_limits_cards(record: Record, unit: str) -> list[Card]:
    result, upper = record.result, record.result["cvar_upper"]
    kinds = {"asymptotic": "95%, asymptotic", "finite-sample": "95%, at any sample size"}
    var, how = f"VaR {figure(result['var'])}", kinds.get(result["bound"])
    cards = [
        Card(f"CVaR at {result['alpha']:g}", figure(result["cvar"]), var, unit),
        Card("Upper bound on CVaR", "none", "these episodes cannot give one")
        if upper is None
        else Card("Upper bound on CVaR", figure(upper), how or "", unit),
    ]
    if result["limit"] is not None:
        room = result["limit"] - result["cvar"]
        side = f"CVaR is {figure(abs(room), 2)} {'above' if room < 0 else 'below'} it"
        cards.append(Card("Limit", figure(result["limit"]), side, unit))
    return [*cards, _worst_card(record, unit)]


def _worst_card(record: Record, unit: str, kind: str = "") -> Card:
    result = record.result
    sought = "" if result["sampling"] == "plain" else ", which sought the tail"
    among = f"in {result['verdict_episodes']:,} {kind}episodes{sought}"
    total = Series.named(record.headline_cost).total
    return Card(
        f"Worst {'loss' if total == SUM else total} seen",
        figure(record.worst(record.headline_cost)),
        among,
        unit,
    )


def _policy(record: Record, again: Replay) -> Section:
    """The policy in action."""
    section, seen = Section(f"What the {record.subject} does"), again.seen
    if seen is None:
        section.lines.append(again.why_not)
    elif not isinstance(seen, StateMap) and _is_constant(seen.signals, again.env):
        section.lines.append(f"It does the same at every step of {seen.episodes:,} episodes.")
        section.tables.append(_usual_actions(seen.signals))
    elif not isinstance(seen, StateMap):
        band = "" if seen.signals.shares else " A band holds 80% of the actions."
        section.lines.append(
            f"Means over the decisions of {seen.episodes:,} episodes, whatever else was true at "
            f"the time.{band}"
        )
        section.charts = decision_charts(seen)
        if isinstance(again.env, Portfolio | Reinsurance):
            section.tables.append(_usual_actions(seen.signals))
    elif seen.states:
        some = len(seen.states) < seen.reached
        which = f"The {len(seen.states)} most visited of the" if some else "The"
        section.lines.append(
            f"{which} {seen.reached:,} state{'s' * (seen.reached > 1)} in which "
            f"{seen.episodes:,} episodes took a decision. A colour's height is its action's "
            "probability. Pale cells are rare and empty ones were not reached. Visits are per "
            "episode." + " Each chart averages over what the others show." * bool(seen.others)
        )
        section.charts = [state_chart(each) for each in (seen, *seen.others)]
    else:
        section.lines.append("Episodes end where they start, so it never takes a decision.")
    return section


def _is_constant(signals: Signals, env: object) -> bool:
    """Whether charts of an application's actions would show only what is left of exploration."""
    steady = signals.values.std(0).max() <= STEADY * signals.values.mean(0).max()
    return bool(steady) and isinstance(env, Portfolio | Reinsurance)


def _usual_actions(signals: Signals) -> Listing:
    """Every weight or amount by name, of which a chart has room for only a few."""
    shown = "{:.1%}".format if signals.shares else partial(figure, digits=4)
    values = signals.values
    figures = np.vstack([values.mean(0), np.quantile(values, [0.1, 0.9], axis=0), values.max(0)]).T
    order = np.argsort(-figures[:, 0], kind="stable")
    rows = [[signals.names[place], *map(shown, figures[place])] for place in order]
    return Listing(rows, (signals.unit.capitalize(), "Mean", "Low (10%)", "High (90%)", "Most"))


def _setup(record: Record, about: list[str]) -> Section:
    manifest = record.manifest
    command = " ".join([f"python -m cvar_torch.{manifest['command']}", *manifest["overrides"]])
    rows = [
        ["Folder", str(record.folder)],
        ["Command", "a call from Python" if manifest.get("python") else command],
        ["Version of cvar_torch", manifest.get("version", "not recorded")],
    ]
    for key, file in manifest["data"].items():
        rows.append([key, f"{file['path']} (SHA-256 {file['sha256'][:16]})"])
    settings = [[key, str(value)] for key, value in sorted(record.settings.items())]
    return Section(
        "Set-up", about, tables=[Listing(rows), Listing(settings, folded="All settings")]
    )
