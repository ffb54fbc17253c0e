"""Finding state that outlives a seeded reset, and whether episodes depend on it.

Such state may show only thousands of episodes later, as the day of a data set does. So what a reset
leaves behind is compared from one time to the next. Numbers that have moved are set far ahead, and
put back afterwards. Iterators and collections cannot be, so a spare copy is reset many times.
Only an episode that then comes out differently counts, so a mere counter costs nothing.
"""

import copy
import itertools
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from cvar_torch.arrays import Floats
from cvar_torch.envs.allowance import Allowance
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.inspection.variables import MOST_ITEMS, Variable, has_moved, variables

FURTHEST, MOST_RESETS = 1e6, 20_000
"""Numbers are set up to this many episodes ahead, and a spare copy is reset up to this often."""
MOST_COMPARISONS, TEST_RESETS = 300, 8
"""Of a spare copy's episodes with its first; and the resets that show whether resets move it."""
PATIENCE = 30.0
"""After this many seconds of resets, the user is told what the wait is for."""
OVER_BUDGET, NO_SPARE = "to fit the budget", "since no spare copy can be made"
SEEDS, FEWEST_TURNS = 4, 2
SHORT_SEARCH = 24
"""The probes for what one episode leaves to the next, where nothing adds up over them."""
CONFIRMATIONS, NOISY_CONFIRMATIONS = 4, 12
"""A difference counts once it has shown this often: if episodes repeat, and if they do not."""
ROUNDING = 1e-6
GOLDEN = (5**0.5 - 1) / 2


class Seeded(str):
    """The path of state that only a seeded reset restores."""


def carried_cause(name: str, path: str) -> str:
    """Why a verdict has no bound, and the cure."""
    if isinstance(path, Seeded):
        return (
            f"{name} puts {path} back in reset(seed=...), but not in a plain reset(), so its "
            "episodes are not independent draws from one distribution. Let the seed do nothing but "
            "seed self.np_random, and draw from that, as in self.day = "
            "self.np_random.integers(len(data))."
        )
    return (
        f"{name} keeps {path} from one episode to the next, whatever the seed, and its episodes "
        "depend on it, so they are not independent draws. Have reset() draw it at random, as in "
        "self.day = self.np_random.integers(len(data)), or restore it. The verdict is then about "
        "that data alone. To judge the process behind it, give its totals to evaluate as observed."
    )


def carried_note(name: str, path: str) -> str:
    """The same, before a run."""
    return f"{carried_cause(name, path)} Until then the verdict gives no bound."


def unfinished_note(name: str, paths: list[str], why: str) -> str:
    """That state was not followed up as far as usual."""
    named = ", ".join(list(dict.fromkeys(path.partition("[")[0] for path in paths))[:3])
    return (
        f"The search for state that {name} carries between episodes was cut short {why}. "
        f"If its episodes depend on {named}, which a reset does not restore, they are not "
        "independent and the verdict may be wrong."
    )


class Probe(Protocol):
    """Runs test episodes on one copy of an environment."""

    root: Any
    length: int
    """The steps of the last probe."""

    @property
    def cut_short(self) -> bool:
        """Whether a small allowance has left the probes fewer or shorter than usual."""

    def reset(self) -> None:
        """Begin an episode, always from the same seed."""

    def affordable(self) -> int:
        """How many more probes may be run."""

    def run(self, seed: int) -> Floats:
        """A few sums over one episode, whose seed and actions follow from `seed`."""


Spare = tuple[Probe, Callable[[], Any]] | None
"""A copy that may be used up, and a quick way to reset it."""


class Drift(NamedTuple):
    """A number that a reset does not restore."""

    variable: Variable
    change: Any
    """About what one episode adds to it."""


class Carryover:
    """Watches one copy. Each `look` follows up whatever has moved since the last."""

    def __init__(self, name: str, probe: Probe, allowance: Allowance) -> None:
        """What is left open is noted in `allowance.unfinished`."""
        self.name, self.probe, self.allowance = name, probe, allowance
        self.cleared: set[str] = set()
        self.last = self._after_reset()

    def look(self, spare: Callable[[], AbstractContextManager[Spare]] = nullcontext) -> str | None:
        """The path of state that changes episodes, if some is found."""
        before, now = self.last, self._after_reset()
        self.last = now
        shared = [path for path in now if path in before and path not in self.cleared]
        moved = [path for path in shared if has_moved(before[path], now[path])]
        self.cleared.update(moved)
        numbers = [path for path in moved if now[path].accessor is not None]
        if numbers and (found := self._extrapolate(numbers, before)):
            return found
        if numbers and self.probe.cut_short:
            self._leave_open(numbers, OVER_BUDGET)
        if others := [path for path in moved if path not in numbers]:
            with spare() as other:
                if other is None:
                    self._leave_open(others, NO_SPARE)
                elif self._changes_with_resets(*other, others):
                    return others[0].partition("[")[0]
        return None

    def _leave_open(self, paths: list[str], why: str) -> None:
        self.allowance.unfinished.setdefault(unfinished_note(self.name, paths, why), False)

    def _after_reset(self) -> dict[str, Variable]:
        self.probe.reset()
        return variables(self.probe.root)

    def _extrapolate(self, paths: list[str], before: dict[str, Variable]) -> str | None:
        self.probe.run(0)
        start = variables(self.probe.root)
        self.probe.run(0)
        now, drifts = variables(self.probe.root), {}
        paths = [path for path in paths if path in start and path in now and now[path].accessor]
        adds_up = any(has_moved(start[path], now[path]) for path in paths)
        for path in paths:
            with suppress(TypeError, ValueError, RuntimeError):  # Its shape or type has changed.
                change = now[path].value - start[path].value
                if not has_moved(start[path], now[path]):
                    change = now[path].value - before[path].value
                    change = 1 if isinstance(change, int | np.integer) else change
                drifts[path] = Drift(now[path], change)
        most = None if adds_up else SHORT_SEARCH
        perturbation = _Perturbation(self.probe, drifts)
        try:
            for turn, ahead in enumerate(itertools.islice(_distances(drifts, now), most)):
                if turn >= FEWEST_TURNS and self.probe.affordable() <= 0:
                    break
                if perturbation.matters(ahead, turn % SEEDS, list(drifts)):
                    alone = (x for x in drifts if perturbation.matters(ahead, turn % SEEDS, [x]))
                    return next(alone if len(drifts) > 1 else iter(drifts), ", ".join(drifts))
            return None
        finally:
            perturbation.undo()

    def _changes_with_resets(self, spare: Probe, skip: Callable[[], Any], paths: list[str]) -> bool:
        """Whether a spare copy's episodes change as it is reset again and again."""
        own = variables(spare.root)
        if all(
            self.last[x].is_length and x in own and own[x].value == self.last[x].value
            for x in paths
        ):
            return False  # All copies share these collections, which are not ours to fill.
        for path in paths:
            value = self.last[path].value
            shared = isinstance(value, Iterator) and path in own and own[path].value is value
            if shared and not isinstance(value, itertools.cycle | itertools.count):
                return False  # It might be used up. All copies draw from it, in the verdict too.
        with suppress(EnvironmentFailure):  # Its data has run out, which a real run would report.
            initial = [spare.run(0) for _ in range(NOISY_CONFIRMATIONS)]
            lengths = all(self.last[path].is_length for path in paths)
            usual = MOST_RESETS if not lengths or _resets_move(spare, skip, paths) else 0
            most = int(min(usual, self.allowance.resets(spare.length)))
            resets, done = self._resets(skip, paths), 0
            for target in _reset_counts(spare, most):
                done += sum(itertools.islice(resets, max(target - done, 0)))
                if _separated(initial, iter(()), (spare.run(0) for _ in initial)):
                    return True
            if done < usual or spare.cut_short:
                self._leave_open(paths, OVER_BUDGET)
        return False

    def _resets(self, skip: Callable[[], Any], paths: list[str]) -> Iterator[int]:
        """1 for each reset. Only a budget of seconds ends them."""
        start, told = time.monotonic(), False
        while (seconds := time.monotonic() - start) < self.allowance.seconds:
            if seconds > PATIENCE and not told:
                told = True
                warnings.warn(
                    f"A spare copy of {self.name} is being reset up to {MOST_RESETS:,} times, to "
                    f"see whether its episodes depend on {paths[0]}. Have reset() restore that to "
                    "skip this wait.",
                    stacklevel=1,
                )
            skip()
            yield 1


def _resets_move(spare: Probe, skip: Callable[[], Any], paths: list[str]) -> bool:
    """Whether resets alone change these collections, which a log of steps or returns ignores."""
    before = variables(spare.root)
    for _ in range(TEST_RESETS):
        skip()
    now = variables(spare.root)
    return any(x not in before or x not in now or has_moved(before[x], now[x]) for x in paths)


def _reset_counts(spare: Probe, most: int) -> Iterator[int]:
    """After how many resets to compare: evenly on a log scale while probes last, and at `most`."""
    count = min(spare.affordable(), MOST_COMPARISONS)
    for turn in range(1, count):
        if spare.affordable() <= 0:
            break
        yield math.ceil(most ** (turn / count))
    yield most


class _Perturbation:
    """Runs probes with some drifting numbers extrapolated."""

    def __init__(self, probe: Probe, drifts: dict[str, Drift]) -> None:
        self.probe, self.drifts = probe, drifts
        self.accessors = {
            path: each.variable.accessor for path, each in drifts.items() if each.variable.accessor
        }
        self.originals = {path: accessor.read() for path, accessor in self.accessors.items()}
        """The very objects, since an array may be a view of another. Only copies are changed."""
        self.usual: dict[int, Floats] = {}
        self.counted = {
            path: 0 for path, each in drifts.items() if type(each.variable.value) is int
        }
        """What the probes have added to each whole number that has only ever risen."""

    def matters(self, ahead: int, seed: int, paths: list[str]) -> bool:
        """Whether an episode is another with these numbers so many episodes ahead."""

        def probes(distance: int) -> Iterator[Floats]:
            while True:
                yield self._probe(distance, seed, paths)

        try:
            if seed not in self.usual:
                self.usual[seed] = self._probe(0, seed, paths)
            return _separated([self.usual[seed]], probes(0), probes(ahead))
        except (EnvironmentFailure, ArithmeticError, TypeError, ValueError):
            return False  # The numbers were impossible ones.

    def undo(self) -> None:
        """Put the numbers back. A counter keeps what the probes added, so that it stays true."""
        for path, original in self.originals.items():
            gained = self.counted.get(path)
            self._write(path, original + gained if gained else original)

    def _probe(self, ahead: int, seed: int, paths: list[str]) -> Floats:
        written = {}
        for path, (variable, change) in self.drifts.items():
            written[path] = (
                variable.value + ahead * change if ahead and path in paths else variable.value
            )
            self._write(path, copy.deepcopy(written[path]))
        counted, self.counted = self.counted, {}
        found = self.probe.run(seed)
        for path, total in counted.items():
            with suppress(LookupError, AttributeError):
                if type(now := self.accessors[path].read()) is int and now >= written[path]:
                    self.counted[path] = total + now - written[path]
        return found

    def _write(self, path: str, value: Any) -> None:
        with suppress(LookupError):  # A list may have become shorter.
            self.accessors[path].write(value)


def _distances(drifts: dict[str, Drift], everything: dict[str, Variable]) -> Iterator[int]:
    """How many episodes to look ahead: to the ends of any data, and evenly on a log scale."""
    counters = [each for each in drifts.values() if isinstance(each.change, int | np.integer)]
    sizes = {variable.value for variable in everything.values() if type(variable.value) is int}
    sizes |= {
        len(variable.value)
        for variable in everything.values()
        if getattr(variable.value, "ndim", 0)
    }
    sizes -= {each.variable.value for each in counters}
    ends = [
        int((size - each.variable.value) // each.change) - short
        for short in (1, 2)
        for size in sorted(sizes, reverse=True)[:4]
        for each in counters[:2]
        if size > MOST_ITEMS and each.change
    ]
    spread = (int(FURTHEST ** (1 - turn * GOLDEN % 1)) for turn in range(400))
    ends = [end for end in ends if 0 < end <= FURTHEST]
    turns = itertools.chain.from_iterable(itertools.zip_longest(ends, spread))
    return iter(dict.fromkeys(filter(None, turns)))


def _separated(known: list[Floats], usual: Iterator[Floats], other: Iterator[Floats]) -> bool:
    """Whether some sum is always higher in one series of probes. `usual` adds to those `known`."""
    ours, theirs = list(known), list[Floats]()
    for sums in itertools.islice(other, NOISY_CONFIRMATIONS):
        ours += itertools.islice(usual, bool(theirs))
        theirs.append(sums)
        a, b = np.array(ours), np.array(theirs)
        margin = ROUNDING * np.maximum(np.abs(a).max(0), np.abs(b).max(0))
        if not ((a.max(0) + margin < b.min(0)) | (b.max(0) + margin < a.min(0))).any():
            return False
        if len(b) >= CONFIRMATIONS and (a == a[0]).all() and (b == b[0]).all():
            break
    return True
