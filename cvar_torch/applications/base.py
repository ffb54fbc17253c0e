"""What the applications share: a start from the simple rule, a review, and a decision."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

from cvar_torch import checks
from cvar_torch.applications.bootstrap import Bootstrap
from cvar_torch.applications.decisions import Decision, Position
from cvar_torch.applications.episodes import play
from cvar_torch.applications.model import Model, Rule
from cvar_torch.applications.review import review
from cvar_torch.applications.study import Study
from cvar_torch.applications.validation import best_supported
from cvar_torch.data.histories import History
from cvar_torch.data.options import Source
from cvar_torch.envs.simulator import Start
from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.policies import Policy
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.wording.review import MARGIN_REMEDY, worded

__all__ = ["Application", "Bootstrap", "Rule", "halfway_limit", "play", "require_file"]

FREE = "free"
"""The `dependence` of a policy that sees everything, unchecked."""
USUAL_MARGIN = 0.95
BOUND = "The confidence bound covers this simulator, not the future."


class Application(Model):
    """A model whose policy depends on a history only as far as cross-validation shows a gain."""

    lines: tuple[str, ...] = ()
    dependence: str | None = None
    margin: float | None = None
    path: Source | None = None
    reading: Mapping[str, Any] = {}
    """The options that the file was read with."""

    def use(self, history: History, bootstrap: Any) -> None:
        """See `Model.use`."""
        super().use(history, bootstrap)
        self.lines = tuple(history.report)

    def settle(self, dependence: str | None, margin: bool | float, discount: float) -> None:
        """Check and keep the settings that all applications have. A constructor ends with this."""
        self.discount = checks.number("env.discount", discount, above=0, most=1)
        require_file(self.path, dependence=dependence, margin=margin or None)
        if dependence is not None:
            names = [*(form.name for form in self.forms()), FREE]
            self.dependence = checks.choice("env.dependence", dependence, names)
        if margin is not None and margin is not False:
            margin = USUAL_MARGIN if margin is True else margin
            self.margin = checks.number("env.margin, a confidence,", margin, least=0.5, below=1)

    def describe(self) -> list[str]:
        """What was read, and what is assumed."""
        return [*self.lines, BOUND]

    def study(self, risk: Risk) -> Study | None:
        """The simple rule and the evidence for `risk`; None if there is no rule to start from."""
        if not self.forms() or len(self.observation_names or ()) != self._observed:
            return None
        # A copy that draws on other samples inherits the dictionary, so the key names them.
        studies: dict[Any, Study] = vars(self).setdefault("_studies", {})
        key = (self.fingerprint, risk.limits, risk.judged, risk.costs)
        if key not in studies:
            studies[key] = Study(self, risk)
        return studies[key]

    def before_training(self, risk: Risk, needs_network: bool) -> Start:
        """On a history: the form that the evidence supports, and the margins asked for."""
        restricted = needs_network and self.dependence != FREE
        if self.history is None or not (restricted or self.margin):
            return Start()
        try:
            return self._start(risk, restricted)
        except RuntimeError as error:
            self._cannot_study(error)
            return Start()

    def review_policy(
        self, policy: Policy, risk: Risk, outcomes: Outcomes, seed: int = 0
    ) -> dict[str, Any] | None:
        """The honest figures, and the best simple rule beside the policy."""
        try:
            study = self.study(risk)
            if study is None:
                return None
            return worded(review(study, policy, outcomes, seed) | {"remedies": self.remedies()})
        except RuntimeError as error:
            self._cannot_study(error)
            return None

    def remedies(self) -> list[str]:
        """Settings that are not in use, and that make a policy safer beyond its history."""
        return [MARGIN_REMEDY] * (self.margin is None)

    def decide(
        self,
        policy: Policy,
        data: Source | None = None,
        *,
        step: int = 0,
        loss: float = 0.0,
        peak: float | None = None,
        drawdown: float | None = None,
        deepest: float | None = None,
        seed: int = 0,
        reading: Mapping[str, Any] | None = None,
        **held: Any,
    ) -> Decision:
        """The next decision, after `step` steps of an episode and a `loss` so far.

        `data` is the latest, in the form of the training file, which stands in if there is none.
        `reading` changes the options that it is read with. `held` is the application's own.
        Under a limit on those, give the `peak`, or the present `drawdown` and the `deepest`.
        """
        spec = policy.spec
        if (spec.observation_size, spec.action_space) != (self._observed, self.action_space):
            raise InputError(f"The policy was not trained on this {type(self).__name__}.")
        position = Position(
            checks.integer("step", step, least=0, most=self.horizon - 1),
            checks.number("loss", loss),
            checks.integer("seed", seed, least=0),
        )
        position = position.with_totals(spec.totals, peak=peak, drawdown=drawdown, deepest=deepest)
        for name in sorted(set(held) - set(self.held)):
            known = ", ".join(("step", "loss", *self.held))
            raise InputError(f"A {type(self).__name__} has no {name}. Its position is {known}.")
        data = self.path if data is None else data
        latest = None if data is None else self.read(data, {**self.reading, **(reading or {})})
        return self.decision(policy, latest, position, **held)

    held: tuple[str, ...] = ()
    """The keywords of `decision`, which say what is held."""

    def read(self, data: Source, options: dict[str, Any]) -> History:
        """The latest data, whole."""
        raise InputError(f"{type(self).__name__} gives no decisions. Use policy.act.")

    def decision(
        self, policy: Policy, latest: History | None, position: Position, **held: Any
    ) -> Decision:
        """`decide`, once the data is read and the position checked."""
        raise InputError(f"{type(self).__name__} gives no decisions. Use policy.act.")

    @property
    def _observed(self) -> int:
        return math.prod(self.observation_space.shape or ())

    def _start(self, risk: Risk, restricted: bool) -> Start:
        study = self.study(risk)
        if study is None:
            return Start()
        forms = self.forms()
        form = next((form for form in forms if form.name == self.dependence), None)
        if form is not None:
            reason = "as env.dependence asks"
        elif study.evidence:
            form, reason = best_supported(study.evidence).form, "by cross-validation"
        else:
            form, reason = forms[0], "since the history is too short to validate more"
        richer = f"starts as the simple rule, and may depend on {form.words}"
        notes = [f"The policy {'is a simple rule' if form == forms[0] else richer} ({reason})."]
        notes, margins = notes * restricted, None
        if self.margin is not None:
            margins = study.margins(form, self.margin)
            notes += [
                f"For the history's length, training keeps {limit.label} within "
                f"{limit.bound - margin:.4g} instead of {limit.bound:g} (env.margin)."
                for limit, margin in zip(risk.limits, margins, strict=True)
                if margin
            ]
        return Start(study.network(form) if restricted else None, margins, notes)

    def _cannot_study(self, error: RuntimeError) -> None:
        warnings.warn(
            f"No simple rule could be fitted to {type(self).__name__}, so nothing keeps the policy "
            f"from learning its history by heart: {error}",
            stacklevel=3,
        )


def require_file(path: Source | None, **options: Any) -> None:
    """Refuse options that describe a file when there is none, since they would do nothing."""
    for name, value in options.items():
        if path is None and value is not None:
            raise InputError(f"env.{name} describes a file, so it needs env.path=FILE.")


def halfway_limit(safe: float, bold: float) -> float:
    """A round limit halfway from a safe CVaR to that of a rule which ignores risk."""
    limit = (safe + bold) / 2 if bold > safe else safe
    room = abs(bold - safe) or abs(limit)
    digits = 1 - math.floor(math.log10(room)) if room else 0
    return round(math.ceil(limit * 10.0**digits) / 10.0**digits, digits) + 0.0
