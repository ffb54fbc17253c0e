"""Everything that is learned of a history before training. The held-out part plays no role."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch

from cvar_torch.applications.fitting import Fit, Fitter
from cvar_torch.applications.forms import Form, RuleNetwork
from cvar_torch.applications.model import Model, SimpleRule
from cvar_torch.applications.simple import Optimum, best_constant, best_listed, fit_rule
from cvar_torch.applications.validation import Evidence, cross_validate
from cvar_torch.errors import InputError
from cvar_torch.limits import Limit, Risk
from cvar_torch.policies import NetworkFactory
from cvar_torch.seeds import derive, seeded

SEED = 0
"""A study is of the data, so every run and evaluation of one history gets the same."""


def shown_limits(risk: Risk) -> list[Limit]:
    """The statistics to estimate: those that training obeys, then the others that are judged."""
    shown = list(risk.limits)
    for limit in (*risk.judged, risk.headline):
        if limit not in shown:
            shown.append(limit)
    return shown


class Study:
    """The best simple rule for some limits, and the evidence for depending on more."""

    def __init__(self, model: Model, risk: Risk) -> None:
        self.model, self.limits = model.counting(risk.costs), risk.limits
        self.shown = shown_limits(risk)
        with seeded(derive(SEED, "pilot")):
            self.fitter = Fitter(self.model, self.limits)

    @cached_property
    def fit(self) -> Fit:
        """The simple rule's form, fitted."""
        with seeded(derive(SEED, "rule")):
            return fit_rule(self.fitter)

    @cached_property
    def optimum(self) -> Optimum | None:
        """The best constant action, if that is the simple rule."""
        return None if self.model.listed_rules() else best_constant(self.fitter)

    @cached_property
    def rule(self) -> SimpleRule:
        """The best simple rule."""
        if self.optimum is None:
            return best_listed(self.model, self.model.listed_rules(), self.limits)
        return self.model.constant(self.optimum.action)

    @cached_property
    def evidence(self) -> list[Evidence]:
        """That for each form, the simple rule's first; empty if the history is too short."""
        self.fitter.prices = None if self.optimum is None else self.optimum.prices
        with seeded(derive(SEED, "folds")):
            return cross_validate(self.fitter, self.model.forms(), self.shown)

    def evidence_for(self, form: Form) -> Evidence | None:
        """That for one form."""
        return next((found for found in self.evidence if found.form.name == form.name), None)

    def network(self, form: Form) -> NetworkFactory:
        """A network of some form that starts as the simple rule, or near it if it has tilts."""
        fitter, coefficients = self.fitter, torch.zeros(0)
        # The optimum lies on its bounds, from where tilts are slow to be learned.
        if self.optimum is not None and not form.links:
            bias = 2 * self.optimum.action - 1
        else:
            bias, fitted = self.fit.response.bias, self.fit.response.coefficients
            coefficients = coefficients if fitted is None else fitted
        return partial(
            RuleNetwork,
            form=tuple(form),
            bias=bias.flatten().tolist(),
            coefficients=coefficients.flatten().tolist(),
            spent=torch.stack([fitter.centre, fitter.spread], 1)[fitter.observed :]
            .flatten()
            .tolist(),
            data=self.model.fingerprint,
        )

    def margins(self, form: Form, confidence: float) -> Sequence[float]:
        """How far inside each limit to train, so that the truth is within it with `confidence`.

        A history's error shrinks with the risk that is taken, so it is scaled with the limit.
        """
        found = self.evidence_for(form)
        if found is None or not np.isfinite(reach := found.unseen.reach(confidence)).all():
            raise InputError(
                "env.margin needs a longer history: this one is too short to show its own error."
            )
        margins = []
        for place, limit in enumerate(self.limits, 1):
            error = found.optimism[place] + reach[place]
            fitted = found.unseen.values[place] - found.optimism[place]
            if limit.limit is None:
                margins.append(0.0)
            elif limit.bound > 0 and fitted > 0:
                margins.append(float(limit.bound * error / (fitted + error)))
            else:
                margins.append(float(error))
        return margins
