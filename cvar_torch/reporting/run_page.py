"""The page about one run."""

import warnings
from contextlib import closing
from typing import Any

import numpy as np

from cvar_torch.cli import summary
from cvar_torch.cli.build import build_problem, saved_environment
from cvar_torch.cli.evaluating import policy_of
from cvar_torch.cli.settings import torch_threads
from cvar_torch.errors import CvarTorchError
from cvar_torch.reporting.behaviour import StateMap, watch
from cvar_torch.reporting.learning_charts import learning_charts
from cvar_torch.reporting.page import Card, Listing, Page, Section
from cvar_torch.reporting.policy_charts import decision_charts, state_chart
from cvar_torch.reporting.records import Record
from cvar_torch.reporting.review_section import TONES, review_cards, review_section
from cvar_torch.reporting.risk_charts import Tail, tail_charts
from cvar_torch.reporting.text import figure, tail_share
from cvar_torch.sampling.making import make_sampler
from cvar_torch.storage.run_folder import RunFolder
from cvar_torch.training.setup import check_fit


def run_page(folder: RunFolder, episodes: int | None) -> Page:
    """The verdict, the risk, the policy and its training."""
    record = Record.of(folder)
    result = record.result
    doing, about = _policy(record, episodes)
    # The indented lines hold figures, which are cards here.
    said = [line for line in summary.verdict_lines(result, not record.on_table) if line[0] != " "]
    headline, _, rest = said[0].partition(". ")
    lines = [rest, *said[1:]]
    sections, cards = [_risk(record), doing], _cards(record)
    tone, later = "" if result["limit"] is None else result["verdict"], result["held_out"]
    if tone and later and later["cvar"] > result["limit"]:
        tone = TONES["over"]
    if "statistics" in (review := result.get("review") or {}):
        sections.insert(0 if review["honest"] else 1, review_section(review))
        if review["honest"]:
            tone, cards = TONES[review["outlook"]], review_cards(review)
    if record.trained:
        *about_limit, ending = summary.training_lines(result)
        lines += [*about_limit, *summary.exact_lines(result)]
        note = "Training explores, so its curves need not end at the returned policy's figures."
        sections.append(Section("Training", [f"{ending} {note}"], learning_charts(record)))
    how = f"Trained by {result['algorithm']}" if record.trained else "Evaluated"
    return Page(
        title=result["environment"],
        subtitle=f"{_goal(result)} {how}, seed {result['seed']}.",
        verdict=tone,
        headline=headline,
        lines=[line for line in lines if line],
        cards=cards,
        sections=[*sections, _setup(record, about)],
    )


def _goal(result: dict[str, Any]) -> str:
    if result["risk"] == "none":
        return "Goal: the least expected cost, with no limit on risk."
    cvar = f"CVaR (the worst {tail_share(result['alpha'])} of episodes)"
    limited = "mean risk cost" if result["risk"] == "mean" else cvar
    return f"Goal: the least expected cost with {limited} at most {result['limit']:g}."


def _cards(record: Record) -> list[Card]:
    result = record.result
    error, upper = result["expected_cost_error"], result["cvar_upper"]
    kinds = {"asymptotic": "95%, asymptotic", "finite-sample": "95%, at any sample size"}
    cards = [
        Card(
            "Expected cost", figure(result["expected_cost"]), f"standard error {figure(error, 2)}"
        ),
        Card(
            f"CVaR at {result['alpha']:g}", figure(result["cvar"]), f"VaR {figure(result['var'])}"
        ),
        Card(
            "Upper bound on CVaR",
            "none" if upper is None else figure(upper),
            kinds.get(result["bound"], "these episodes cannot give one"),
        ),
    ]
    if result["limit"] is not None:
        room = result["limit"] - result["cvar"]
        side = f"CVaR is {figure(abs(room), 2)} {'above' if room < 0 else 'below'} it"
        cards.append(Card("Limit", figure(result["limit"]), side))
    if record.exact.get("gap") is not None:
        optimum = f"which costs {figure(record.exact['optimum'])}"
        cards.append(Card("Gap to the exact optimum", f"{record.exact['gap']:.2%}", optimum))
    if later := result["held_out"]:
        cost = f"expected cost {figure(later['expected_cost'])}"
        cards.append(Card("CVaR on held-out data", figure(later["cvar"]), cost))
    return cards


def _risk(record: Record) -> Section:
    result, section = record.result, Section("Risk")
    how = "" if result["sampling"] == "plain" else f", weighted for the {result['sampling']}"
    section.lines.append(
        f"From {result['verdict_episodes']:,} fresh episodes that neither trained nor picked the "
        f"policy{how}."
    )
    law = record.folder.distribution()
    values, probabilities = (np.array(law[key], np.float64) for key in ("values", "probabilities"))
    marks = (result[key] for key in ("alpha", "var", "cvar", "limit"))
    section.charts = tail_charts(Tail(values, probabilities, *marks))
    return section


def _policy(record: Record, episodes: int | None) -> tuple[Section, list[str]]:
    """The policy in action, and what its environment says about itself.

    A run that has lost its data or its code still gets the rest of its report.
    """
    section, run = Section("What the policy does"), record.folder
    if episodes == 0:
        section.lines.append("No episodes were run to picture it, as episodes=0 asks.")
        return section, []
    try:
        env, about = build_problem(saved_environment(run, run.config()["env"]))
        policy = policy_of(run if record.trained else RunFolder(record.result["run"]))
        with torch_threads(1), closing(make_sampler(env)) as sampler:
            check_fit(policy, sampler)
            seen = watch(sampler, policy, episodes)
    except CvarTorchError as error:
        section.lines.append(f"The policy could not be run, so it is not pictured. {error}")
        warnings.warn(section.lines[0], stacklevel=1)
        return section, []
    if not isinstance(seen, StateMap):
        band = "" if seen.signals.shares else " A band holds 80% of the actions."
        section.lines.append(
            f"Means over the decisions of {seen.episodes:,} episodes, whatever else was true at "
            f"the time.{band}"
        )
        section.charts = decision_charts(seen)
    elif seen.states:
        some = len(seen.states) < seen.reached
        which = f"The {len(seen.states)} most visited of the" if some else "The"
        section.lines.append(
            f"{which} {seen.reached:,} state{'s' * (seen.reached > 1)} in which "
            f"{seen.episodes:,} episodes took a decision. A colour's height is its action's "
            "probability. Pale cells are rare and empty ones were not reached. Visits are per "
            "episode."
        )
        section.charts = [state_chart(seen)]
    else:
        section.lines.append("Episodes end where they start, so it never takes a decision.")
    return section, about


def _setup(record: Record, about: list[str]) -> Section:
    manifest = record.manifest
    command = " ".join([f"python -m cvar_torch.{manifest['command']}", *manifest["overrides"]])
    rows = [["Folder", str(record.folder)], ["Command", command]]
    for key, file in manifest["data"].items():
        rows.append([key, f"{file['path']} (SHA-256 {file['sha256'][:16]})"])
    settings = [[key, str(value)] for key, value in sorted(record.settings.items())]
    return Section(
        "Set-up", about, tables=[Listing(rows), Listing(settings, folded="All settings")]
    )
