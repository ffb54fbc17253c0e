"""Cross-validation: which form gains on data that it was not fitted to, and how it flatters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from cvar_torch.applications.episodes import Actor, Sums, random_starts, replay
from cvar_torch.applications.fitting import Fit, Fitter
from cvar_torch.applications.forms import Form
from cvar_torch.applications.intervals import Figures, figures
from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit

FOLDS = 5
FEWEST_SPANS = 6
"""A history shorter than this many blocks cannot be split into folds."""
FITTING_EPISODES, JUDGING_EPISODES = 160, 10_000
CONFIDENCE = 0.95
"""A richer form is taken only if it gains with this confidence."""


class Evidence(NamedTuple):
    """What the folds say of one form."""

    form: Form
    unseen: Figures
    """The figures with each block played by the member that was fitted without it."""
    optimism: Floats
    """How much better each figure looks on blocks that were fitted to."""
    gain: float
    """The fall in the Lagrangian on unseen blocks: from the simple rule's or, if that is less sure,
    from the form's own on scrambled inputs."""
    needed: float
    """The gain that chance could give."""


def cross_validate(fitter: Fitter, forms: Sequence[Form], shown: Sequence[Limit]) -> list[Evidence]:
    """Fit every form to all folds but one, in turn. Empty if the history is too short.

    A fold is a run of dates. Figures are of the limits `shown`, which begin with the fitter's.
    """
    model, history = fitter.model, fitter.model.history
    assert history is not None
    if len(history) < FEWEST_SPANS * history.span:
        return []
    allowed = [_outside(fold, len(history), history.span) for fold in range(FOLDS)]
    blocks = history.blocks_in(model.horizon)

    def fit(fits: list[Fit]) -> list[Fit]:
        def play(actor: Actor) -> Sums:
            size = (blocks, FITTING_EPISODES)
            starts = torch.cat([part[torch.randint(len(part), size)] for part in allowed], dim=1)
            return replay(model, actor, starts.repeat(1, len(fits)))

        if fits:
            fitter.fit(fits, play)
        return fits

    [rule] = fit([fitter.fresh(forms[0], FOLDS)])
    fits = [rule, *fit([fitter.fresh(form, FOLDS, rule) for form in forms[1:]])]
    starts = random_starts(history, model.horizon, JUDGING_EPISODES)
    folds = starts * FOLDS // len(history)

    def judge(fit: Fit, members: Tensor, scrambled: bool = False) -> Figures:
        rows = [_rows_by_member(block) for block in members]

        def actor(observation: Tensor, spent: Tensor, t: int) -> Tensor:
            own = rows[history.block_at(t)]
            output = torch.empty(len(spent) + 1, fitter.outputs)  # The last row takes the padding.
            output[own] = fit.response(
                fitter.encode(observation, spent, t).roll(int(scrambled), 0)[own]
            )
            return model.relaxed(output[:-1])

        with torch.no_grad():
            return figures(replay(model, actor, starts), shown, history, starts)

    found: list[Evidence] = []
    for form, fitted in zip(forms, fits, strict=True):
        unseen = judge(fitted, folds)
        others = folds + torch.randint(1, FOLDS, folds.shape)
        optimism = (unseen.values - judge(fitted, others % FOLDS).values).clip(min=0)
        weights = np.zeros(1 + len(shown))
        weights[: 1 + len(rule.prices)] = [1, *np.maximum(rule.prices, fitted.prices)]
        gain = (found[0].unseen if found else unseen).less(unseen).combined(weights)
        if _surplus(gain) > 0:
            # A luckier fit gains too. Only real dependence loses when shown another episode's past.
            placebo = judge(fitted, folds, scrambled=True).less(unseen).combined(weights)
            gain = min(gain, placebo, key=_surplus)
        needed = float(gain.reach(CONFIDENCE)[0])
        found.append(Evidence(form, unseen, optimism, float(gain.values[0]), needed))
    return found


def best_supported(evidence: Sequence[Evidence]) -> Evidence:
    """The form with the largest gain that is sure; the simple rule if none has one."""
    return max(evidence, key=lambda found: max(found.gain - found.needed, 0.0))


def _surplus(gain: Figures) -> float:
    return float(gain.values[0] - gain.reach(CONFIDENCE)[0])


def _rows_by_member(members: Tensor) -> Tensor:
    """`[FOLDS, most]`: the rows that each member plays, padded with -1."""
    rows = [torch.nonzero(members == member)[:, 0] for member in range(FOLDS)]
    return pad_sequence(rows, batch_first=True, padding_value=-1)


def _outside(fold: int, count: int, span: int) -> Tensor:
    """The starts of the blocks that share no data with a block that starts in `fold`."""
    inside = torch.arange(count) * FOLDS // count == fold
    near = inside | inside.roll(span - 1) | inside.roll(1 - span)  # A fold is at least a span long.
    return torch.nonzero(~near)[:, 0]
