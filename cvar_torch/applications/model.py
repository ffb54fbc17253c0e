"""What validation and the review need to know of an application."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from gymnasium.spaces import flatdim
from torch import Tensor

from cvar_torch.applications.bootstrap import Bootstrap
from cvar_torch.applications.forms import Form
from cvar_torch.arrays import Floats
from cvar_torch.data.histories import History
from cvar_torch.envs.simulator import Simulator
from cvar_torch.limits import Totals

STARTS = 17

Rule = Callable[[Tensor, int], Tensor]
"""Actions from observations and the step."""


class SimpleRule(NamedTuple):
    """A rule that a person could follow, and how it reads."""

    words: str
    rule: Rule


class Constants(NamedTuple):
    """The constant actions, as points that run from 0 to `most` in each entry."""

    action: Callable[[Tensor], Tensor]
    """A point's action, which autograd can follow."""
    most: Floats
    starts: Floats
    """`[point, entry]`: points that are worth trying."""
    shares: bool = False
    """Whether a point's entries add up to at most 1."""


class Baseline(NamedTuple):
    """What a practitioner would compare a policy with. It need not keep the limits."""

    key: str
    name: str
    rule: Rule


class Model(Simulator):
    """A simulator that runs on a built-in model, or on the earlier part of a file."""

    history: Bootstrap | None = None
    later: Bootstrap | None = None
    source: History | None = None
    """What was read from the file."""
    totals = Totals([None])
    gain: tuple[str, str] | None = None
    """What users call minus the cost, if they think in that, and the sign after its figures."""

    def use(self, history: History, bootstrap: Callable[[Floats], Bootstrap]) -> None:
        """Sample `history` instead of the built-in model."""
        self.source, self.history = history, bootstrap(history.earlier)
        self.later = None if history.later is None else bootstrap(history.later)
        self.whole = self.history
        if self.later is not None and history.later is not None:
            self.later.first = len(history.earlier)
            self.whole = bootstrap(np.concatenate([history.earlier, history.later]))

    def on(self, history: Bootstrap) -> Self:
        """The problem on other samples, with every scale and price still the earlier part's."""
        other = copy.copy(self)
        other.history, other.later = history, None
        return other

    def counting(self, names: Sequence[str | None]) -> Self:
        """The problem with these totals of its risk cost kept, where it is played here."""
        if tuple(names) == self.totals.names:
            return self
        other = copy.copy(self)
        other.totals = Totals(names)
        vars(other).pop("default_limit", None)
        return other

    def held_out(self) -> Self | None:
        """The problem on the later part of a dated file."""
        return None if self.later is None else self.on(self.later)

    @property
    def fingerprint(self) -> str:
        """Identifies the samples that are drawn from."""
        samples = b"" if self.history is None else self.history.samples.numpy().tobytes()
        return hashlib.sha256(samples).hexdigest()[:16]

    def forms(self) -> list[Form]:
        """The simple rule's form, then richer ones. With none, a policy sees everything."""
        return []

    def relaxed(self, output: Tensor) -> Tensor:
        """A differentiable action from a form's output. This one suits a `Box` from 0 to 1."""
        return (output.clamp(-1, 1) + 1) / 2

    def constant(self, action: Tensor) -> SimpleRule:
        """The rule that always takes one `Box` action, whose first entry sets the risk."""
        return SimpleRule(
            f"the constant action {action.tolist()}", lambda seen, t: action.expand(len(seen), -1)
        )

    def constants(self) -> Constants:
        """The actions among which the best `constant` is sought."""
        starts = np.ones((STARTS, flatdim(self.action_space)))
        starts[:, 0] = np.linspace(1, 0, STARTS)
        return Constants(lambda point: point, starts[0], starts)

    def baselines(self) -> list[Baseline]:
        """Rules to show beside the policy, which are played on `unrestricted`."""
        return []

    def unrestricted(self) -> Self:
        """The problem without the user's restrictions on actions."""
        return self

    def in_words(self, action: Tensor) -> str | None:
        """One action in the user's terms."""
        return None

    def cautions(self, action: Tensor) -> list[str]:
        """What a user must know before taking an action."""
        return []

    def listed_rules(self) -> list[SimpleRule]:
        """Simple rules to choose the best from. With none, it is the best `constant`."""
        return []
