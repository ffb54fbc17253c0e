"""Exploration that heads for the actions that were tried least for their influence."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cvar_torch.algorithms.model.counts import Counts
from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.policies import Policy, Softmax, Spec
from cvar_torch.sampling.steps.hooks import Steps, Watcher

SUCCESSORS = 8
"""Each pair's next states are represented by this many."""
DISCOUNT = 0.95
"""Novelty that is a step further away is worth this share."""
INVERSE_TEMPERATURE = 60.0
"""The logits are this times the logarithm of the novelty in reach: a wasted step has odds e^-3."""
LONGEST = (300, 4_000)
"""Within these bounds, an episode wanders for as many steps as there are states."""
HOME = 1e100
"""The value of the end to an episode that heads for it."""
MOST_SWEEPS, SETTLED = 60, 0.02


class Tables(NamedTuple):
    """What the kernels read and update."""

    tried: Floats
    influence: Floats
    """`[states, actions]`, as `tried` is."""
    allowed: NDArray[np.bool_]
    successors: Indices
    value: Floats
    """Of each state, and then of the end."""
    logits: NDArray[np.float32]


class Coverage(Watcher):
    """Follows the counts while episodes run, so that they move on from what they have just tried.

    A pair's novelty, (influence / (1 + n))^2, is what one more sample would take off the variance.
    Its value is the greater of that and the novelty in reach after it.
    """

    def __init__(self, counts: Counts, influences: Floats, spec: Spec, steps: float) -> None:
        """After `steps` steps, the episodes that are still running head for the end."""
        self.policy = Policy(Spec(spec.observation_space, spec.action_space), Softmax)
        self.left, self.time_limit, shape = steps, counts.time_limit, counts.allowed.shape
        self.tables = Tables(
            counts.tried,
            influences[:-1].reshape(shape),
            counts.allowed.copy(),
            _successors(counts),
            np.zeros(counts.states + 1),
            np.zeros(shape, np.float32),
        )
        self.episodes, self.start_influence = counts.starts.sum(), influences[-1]
        self.homing, self.due = False, 0.0
        self.starts = counts.starts / max(self.episodes, 1.0)
        self.longest = int(np.clip(counts.allowed.any(1).sum(), *LONGEST))
        """An episode that has lasted this long heads for the end."""

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        self.pending = np.full(count, -1)
        """The pair that each episode took last, whose next state is yet to be seen."""
        self.homing = False
        self._sweep()
        self._publish()

    def stepped(self, steps: Steps) -> None:
        """See `Watcher.stepped`."""
        state, action, step = (x.cpu().numpy() for x in (steps.observation, steps.draw, steps.step))
        self.tables.allowed[state] |= True if steps.mask is None else steps.mask.cpu().numpy()
        done = np.zeros(len(state), np.bool_) if steps.done is None else steps.done
        ended = done & (step + 1 != self.time_limit)
        _note(steps.episode, state, action, ended, self.pending, self.tables)
        self.episodes += np.count_nonzero(step == 0)
        self.left, self.due = self.left - len(state), self.due - len(state)
        if not self.homing and (self.left <= 0 or step.max() >= self.longest):
            self.homing, self.due = True, 0
        if self.due <= 0:
            self._sweep()
        self._publish()

    def _sweep(self) -> None:
        """Work out every state's value anew."""
        allowed = self.tables.allowed
        start = HOME if self.homing else (self.start_influence / (1 + self.episodes)) ** 2
        _sweep(np.flatnonzero(allowed.any(1)), self.starts, start, self.tables)
        self.due = max(allowed.sum() / 4, 100)

    def _publish(self) -> None:
        with torch.no_grad():
            next(self.policy.parameters()).copy_(torch.from_numpy(self.tables.logits))


def _successors(counts: Counts) -> Indices:
    """`[pairs, SUCCESSORS]`: even quantiles of each pair's next states; -1 where there are none."""
    rows = counts.rows
    usual = rows.reached <= counts.states
    pair, reached, count = rows.pair[usual], rows.reached[usual], rows.times[usual]
    tried, own = np.unique(pair, return_inverse=True)
    totals = np.bincount(own, count)[:, None]
    places = totals.cumsum(0) - totals * (np.arange(SUCCESSORS) + 0.5) / SUCCESSORS
    found = np.full((counts.allowed.size, SUCCESSORS), -1)
    found[tried] = reached[np.searchsorted(count.cumsum(), places)]
    return found


@compiled
def _back_up(state: int, tables: Tables) -> None:
    """Set a state's value and logits, given the value of the others."""
    best, actions = 0.0, tables.tried.shape[1]
    for action in range(actions):
        ahead = 0.0
        for reached in tables.successors[state * actions + action]:
            ahead += tables.value[reached] if reached >= 0 else 0.0
        novelty = (tables.influence[state, action] / (1 + tables.tried[state, action])) ** 2
        q = max(novelty, DISCOUNT * ahead / SUCCESSORS)
        best = max(best, q * tables.allowed[state, action])
        tables.logits[state, action] = INVERSE_TEMPERATURE * np.log(q)
    tables.value[state] = best


@compiled
def _sweep(seen: Indices, starts: Floats, start: float, tables: Tables) -> None:
    """The end is worth the novelty of a `start`, or that in reach of the next episode."""
    value, ahead = tables.value, 0.0
    value.fill(0.0)
    for sweep in range(MOST_SWEEPS):
        value[-1], ahead, settled = max(start, ahead), 0.0, True
        for place in range(len(seen)):
            state = seen[-1 - place if sweep % 2 else place]
            before = value[state]
            _back_up(state, tables)
            settled &= value[state] <= before * (1 + SETTLED)
            ahead += starts[state] * value[state]
        if settled:
            break


@compiled
def _note(
    episodes: Indices,
    states: Indices,
    actions: Indices,
    ended: NDArray[np.bool_],
    pending: Indices,
    tables: Tables,
) -> None:
    """Count a step of some episodes, and update the states that they are in and came from."""
    end, width = tables.tried.shape
    for row in range(len(episodes)):
        state, before = states[row], pending[episodes[row]]
        pending[episodes[row]] = pair = state * width + actions[row]
        tables.tried[state, actions[row]] += 1
        for taken, reached in ((pair, end if ended[row] else -1), (before, state)):
            if taken < 0:
                continue
            successors = tables.successors[taken]
            if reached >= 0 and successors[0] < 0:
                successors.fill(reached)
            elif reached >= 0:
                successors[int(tables.tried[taken // width, taken % width]) % SUCCESSORS] = reached
            _back_up(taken // width, tables)
