"""The last choice of a run's policy: its nominees and its warm start meet the same episodes."""

from collections.abc import Sequence

import numpy as np

from cvar_torch import ranks
from cvar_torch.policies.weights import State
from cvar_torch.sampling.base import Episodes
from cvar_torch.sampling.paired import paired_episodes
from cvar_torch.seeds import derive
from cvar_torch.training.selection.chooser import Chooser, Risks, risks_of
from cvar_torch.training.selection.evaluation import MISMATCH, Candidate, Evaluator
from cvar_torch.training.selection.selector import Choice

FEWEST_EACH = 4
"""With fewer episodes than this for each, the first nominee is taken."""


def final_choice(
    evaluator: Evaluator,
    nominees: Sequence[Choice | Candidate],
    start: State | None,
    episodes: float,
) -> Choice:
    """The first nominee, unless about so many `episodes` favour another or the warm start."""
    choices = [x if isinstance(x, Choice) else Choice(x.state) for x in nominees]
    choices += [] if start is None else [Choice(start, untrained=True)]
    if len(choices) == 1 or episodes < FEWEST_EACH * ranks.size() * len(choices):
        return choices[0]
    policy, limits = evaluator.policy, evaluator.risk.limits

    def run(places: list[int], count: int, turn: int) -> list[Episodes]:
        seed, samples = derive(evaluator.seed, "final choice", turn), []
        for place in places:
            policy.load_state_dict(choices[place].state)
            samples.append(
                paired_episodes(evaluator.sampler, policy, max(count, ranks.size()), seed)
            )
            evaluator.count(samples[-1].outcomes)
        return samples

    known = {i: own for i, x in enumerate(nominees) if (own := _known(x, evaluator)) is not None}
    prices = [constraint.multiplier.value for constraint in evaluator.constraints]
    chooser = Chooser(limits, evaluator.sizes.verdict, prices)
    place, (standing, _) = next(iter(chooser.race(run, len(choices), episodes, known).items()))
    if chooser.inside([standing])[0]:
        return choices[place]
    return choices[place]._replace(inside=False, least_risky=True)


def _known(nominee: Choice | Candidate, evaluator: Evaluator) -> Risks | None:
    """What selection's or training's episodes say of a nominee's risks."""
    if isinstance(nominee, Choice):
        return risks_of(evaluator.risk.limits, nominee.outcomes) if nominee.outcomes else None
    if nominee.block is None:
        return None
    rows = [(x.risk, MISMATCH * x.error, x.deviation) for x in nominee.block.limits]
    return Risks(*np.reshape(rows, (-1, 3)).T)
