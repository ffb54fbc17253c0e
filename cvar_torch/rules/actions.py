"""From what a rule returns to members of the action space, or to the reason why it is none."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from cvar_torch.frames import cell_text
from cvar_torch.policies import Spec
from cvar_torch.rules.rule import Rule, RuleError

ROUNDING = 1e-6
"""An action may pass a bound by this relative amount, and is then clipped."""


class ActionReader:
    """Checks a rule's answers, one for each episode."""

    def __init__(self, rule: Rule, spec: Spec) -> None:
        self.rule, self.continuous = rule, spec.continuous
        space: Any = spec.action_space
        self.space: Any = space
        self.menu = [] if spec.menu is None or rule.numbered else list(spec.menu.items())
        self.slots = [{name: slot for slot, name in enumerate(own)} for _, own in self.menu]
        if spec.continuous:
            self.low, self.high = (end.astype(float) for end in (space.low, space.high))
        else:
            self.low = np.asarray(space.start, float)
            self.high = self.low + np.reshape(spec.choices, space.shape) - 1
        self.offsets = np.cumsum([0, *spec.choices[:-1]])

    def read(self, answers: Any, observation: NDArray, step: NDArray, mask: Any) -> NDArray:
        """`[n, *shape]` actions of the space's type. On a table, they are slots."""
        answers, count = _plain(answers), len(step)
        if not isinstance(answers, list | tuple | np.ndarray) or not _has_rows(answers, count):
            got = f"shape {list(answers.shape)}" if hasattr(answers, "shape") else repr(answers)
            raise RuleError(
                f"The batched rule {self.rule.name} returned {got:.80} at step {step.min()}, "
                f"where an action for each of {count} episodes was expected."
            )
        if self.menu:
            return self._slots(answers, observation, step)
        actions = self._numbers(answers, count)
        if actions is None:
            rows = [self._numbers([_plain(answer)], 1) for answer in answers]
            nothing = np.full((1, *self.space.shape), np.nan)
            actions = np.concatenate([nothing if row is None else row for row in rows])
        inside = actions.clip(self.low, self.high)
        with np.errstate(invalid="ignore"):
            good = np.abs(actions - inside) <= ROUNDING * np.maximum(np.abs(inside), 1)
        if self.space.dtype.kind != "f":
            good &= actions == actions.round()
        self._refuse(good, answers, step, f"which is not in {self.space}")
        if mask is not None and not self.continuous:
            places = (inside - self.low).astype(np.int64).reshape(count, -1) + self.offsets
            allowed = np.take_along_axis(mask, places, 1)
            self._refuse(allowed, answers, step, "which the action mask forbids there")
        return np.asarray(inside.astype(self.space.dtype))

    def _numbers(self, answers: Any, count: int) -> NDArray | None:
        try:
            array = np.asarray(answers)
            numeric = array.dtype.kind in "biuf"
            return array.astype(float).reshape(count, *self.space.shape) if numeric else None
        except (TypeError, ValueError, RuntimeError):
            return None

    def _slots(self, answers: Any, states: NDArray, step: NDArray) -> NDArray:
        slots = []
        for row, (state, answer) in enumerate(zip(states.tolist(), answers, strict=True)):
            slot = self.slots[state].get(answer if isinstance(answer, str) else cell_text(answer))
            if slot is None:
                name, offered = self.menu[state]
                raise self._bad(answer, step[row], f"but state {name} offers {', '.join(offered)}")
            slots.append(slot)
        return np.array(slots)

    def _refuse(self, good: NDArray, answers: Any, step: NDArray, why: str) -> None:
        if not good.all():
            row = int(good.reshape(len(step), -1).all(1).argmin())
            raise self._bad(answers[row], step[row], why)

    def _bad(self, answer: Any, step: int, why: str) -> RuleError:
        shown = answer.tolist() if isinstance(answer, np.ndarray | np.generic) else answer
        return RuleError(f"The rule {self.rule.name} returned {shown!r} at step {step}, {why}.")


class FormReader:
    """Checks composite actions, and gives them as flat rows."""

    def __init__(self, rule: Rule, spec: Spec) -> None:
        assert spec.form is not None
        self.rule, self.form = rule, spec.form
        self.readers = [
            ActionReader(rule, half) for half in (spec.halves if spec.mixed else [spec])
        ]

    def read(self, answers: Any, observation: NDArray, step: NDArray, mask: Any) -> NDArray:
        """See `ActionReader.read`."""
        each = isinstance(answers, list) and len(answers) == len(step)
        rows = np.vstack(
            [self._rows(answer, 1, at) for answer, at in zip(answers, step, strict=True)]
            if each
            else [self._rows(answers, len(step), step.min())]
        )
        halves = np.split(rows, [self.readers[0].space.shape[0]], axis=1)
        pairs = zip(self.readers, halves, strict=False)
        return np.hstack([reader.read(half, observation, step, mask) for reader, half in pairs])

    def _rows(self, answer: Any, count: int, step: int) -> NDArray:
        try:
            return self.form.rows(answer, count)
        except (TypeError, ValueError, LookupError, RuntimeError):
            raise RuleError(
                f"The rule {self.rule.name} returned {answer!r:.200} at step {step}, "
                f"which is not in {self.form.space}."
            ) from None


def _plain(answer: Any) -> Any:
    return answer.detach().cpu().numpy() if torch.is_tensor(answer) else answer


def _has_rows(answers: Any, count: int) -> bool:
    return getattr(answers, "ndim", 1) > 0 and len(answers) == count
