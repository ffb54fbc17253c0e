"""Tests for a change at an unknown time, which may be looked at after every episode.

Each bets on every episode, at odds that are fair if nothing has changed. Its wealth is spread over
several bets and over all starting times, so by Ville's inequality it then ever grows 1 / r times
with probability at most r. An alarm stays raised.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from cvar_torch.arrays import Floats

HALF_LIFE = 100
"""Half of the stake on a later change is on one within this many episodes."""
DRIFT_RATE = 0.01
RANK_BETS = np.array([-4.0, -2.0, -1.0, -0.5, 0.5, 1.0, 2.0, 4.0])


class Alarm(NamedTuple):
    """Episodes are counted from 1."""

    noticed: int
    began: int
    """The likeliest first episode of the change."""
    bet: int
    """The one that has won most."""


def first_alarm(gains: Floats, rate: float, at_once: float = 0.0) -> Alarm | None:
    """From `[bet, episode]` log gains. `at_once` is the stake on a change before the first."""
    bets, count = gains.shape
    waits = HALF_LIFE + np.arange(count + 1.0)
    unplaced = (1 - at_once) * HALF_LIFE / waits
    stakes = np.log(-np.diff(unplaced) + at_once * (np.arange(count) == 0))
    totals = np.cumsum(gains, axis=1)
    entries = stakes - (totals - gains)
    wealth = totals + np.logaddexp.accumulate(entries, axis=1)
    placed = special.logsumexp(wealth, axis=0) - math.log(bets)
    raised = np.flatnonzero(np.logaddexp(placed, np.log(unplaced[1:])) >= -math.log(rate))
    if len(raised) == 0:
        return None
    peak = int(placed.argmax())
    best = int(wealth[:, peak].argmax())
    began = min(int(entries[best, : peak + 1].argmax()), int(raised[0]))
    return Alarm(int(raised[0]) + 1, began + 1, best)


def drift(values: Floats, rate: float = DRIFT_RATE) -> tuple[Alarm, bool] | None:
    """When a series was first seen to have moved, and whether that was upwards.

    Among independent draws, each one's rank among those before it is uniform, whatever their
    distribution. Ties take their middle rank, which makes the test only more cautious.
    """
    lower, higher = _earlier_and_lower(values), _earlier_and_lower(-values)
    centred = (lower - higher) / (2 * np.arange(1, len(values) + 1))
    bets = RANK_BETS[:, None]
    found = first_alarm(bets * centred - np.log(np.sinh(bets / 2) / (bets / 2)), rate)
    if found is None:
        return None
    # Ranks among all episodes place the change better than those that were bet on.
    upwards, count = bool(RANK_BETS[found.bet] > 0), len(values)
    sums = np.cumsum(stats.rankdata(values) - (count + 1) / 2)[: found.noticed - 1]
    before = np.arange(1, found.noticed)
    splits = (-sums if upwards else sums) / np.sqrt(before * (count - before))
    return found._replace(began=int(splits.argmax()) + 2), upwards


def _earlier_and_lower(values: Floats) -> Floats:
    """For each value, how many of those before it are lower. It counts as a merge sort does."""
    count, ranks = len(values), np.unique(values, return_inverse=True)[1]
    found, places = np.zeros(count), np.arange(count)
    for level in range(count.bit_length()):
        second, pair = (places >> level) % 2 == 1, places >> (level + 1)
        keys = pair * count + ranks
        firsts = np.sort(keys[~second])
        found[second] += np.searchsorted(firsts, keys[second]) - (pair[second] << level)
    return found
