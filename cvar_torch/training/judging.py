"""The verdict at the end of a run, and what is kept so that a resumed run can take it further."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from cvar_torch.importance import Shift
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.policies.weights import State
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.base import Sampler
from cvar_torch.training.budget import Budget, Work
from cvar_torch.training.preparation.first_policy import note_inputs
from cvar_torch.verdict import Assessment, Evidence, assess, check_outcomes

OVERTIME = 4
"""While undecided, a verdict goes on to this many times its planned size, if the budget allows."""
USABLE = 0.99
"""The share of what is left that a verdict plans to spend, since episodes vary in length."""


def cap_check(sampler: Sampler, risk: Risk) -> Callable[[Outcomes], None]:
    """A function that refuses episodes above a cap on which the verdict would rely."""
    caps = [(x, cap) for x in risk.judged for cap in (x.cap, sampler.stated_cap(x.column))]

    def check(outcomes: Outcomes) -> None:
        for limit, cap in caps:
            if cap is not None:
                check_outcomes(sampler, limit, outcomes, cap)

    return check


@dataclass(frozen=True)
class OpenVerdict:
    """An undecided verdict on a policy that training has no more to add to."""

    policy: State
    evidence: Evidence
    budget: Budget
    """The one under which it stopped."""
    least_risky: bool

    def state_dict(self) -> dict[str, Any]:
        """The verdict as tensors and plain values."""
        return vars(self) | {"evidence": self.evidence.state_dict(), "budget": asdict(self.budget)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "OpenVerdict":
        """Undo `state_dict`."""
        evidence, budget = Evidence.from_state(state["evidence"]), Budget(**state["budget"])
        return OpenVerdict(state["policy"], evidence, budget, state["least_risky"])


@dataclass
class Judge:
    """Spends what is left of a budget on a verdict, as far as it is needed."""

    sampler: Sampler
    risk: Risk
    budget: Budget
    work: Work
    seed: int
    shift: Shift | None
    poll: Callable[[], None]

    def begin(
        self, policy: Policy, wanted: float, length: float, like: Outcomes | None
    ) -> Assessment:
        """Judge on `wanted` episodes of about this length. `like` are those of a near policy."""
        left = self._left(length)
        planned = max(int(min(wanted, left)), 2)
        most = max(int(min(OVERTIME * planned, left)), planned)
        return self._assess(policy, most, like, planned=planned)

    def go_on(self, policy: Policy, verdict: OpenVerdict) -> Assessment:
        """Add episodes to an open verdict, if the budget has been changed since."""
        evidence = verdict.evidence
        left = (
            self._left(evidence.steps / evidence.episodes) if self.budget != verdict.budget else 0
        )
        most = int(left if math.isfinite(left) else OVERTIME * evidence.episodes)
        return self._assess(policy, most, None, evidence=evidence)

    def _left(self, length: float) -> float:
        self.work.tick(agree=self.budget.seconds is not None)
        return USABLE * self.work.episodes_left(self.budget, max(length, 1.0))

    def _assess(
        self,
        policy: Policy,
        most: int,
        like: Outcomes | None,
        planned: int | None = None,
        evidence: Evidence | None = None,
    ) -> Assessment:
        work, steps = self.work, self.budget.steps
        note_inputs(policy, self.sampler)
        found = assess(
            self.sampler,
            policy,
            self.risk,
            most,
            self.seed,
            self.shift,
            self.poll,
            like,
            until_decided=True,
            planned=planned,
            evidence=evidence,
            steps=None if steps is None else USABLE * (steps - work.steps),
            seconds=self.budget.seconds and self.budget.seconds - work.seconds,
        )
        capped = evidence.outcomes.capped if evidence and evidence.outcomes else 0
        work.episodes += found.episodes
        work.steps += found.steps
        work.capped += found.outcomes.capped - capped
        whole = found.evidence or found
        return replace(found, episodes=whole.episodes, steps=whole.steps + found.replayed_steps)
