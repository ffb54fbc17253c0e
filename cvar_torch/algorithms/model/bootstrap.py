"""How far a plan's forecast can be trusted, judged by planning again on resampled models."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvar_torch.algorithms.model.kernels import Choices
from cvar_torch.algorithms.model.model import Model
from cvar_torch.algorithms.model.planner import Plan
from cvar_torch.arrays import Floats
from cvar_torch.limits import Limit

FEWEST_MODELS, MOST_MODELS = 3, 24


class ModelErrors(NamedTuple):
    """`variances` and `biases` are of E[G] and then of each limit's statistic."""

    variances: Floats
    """Of a policy's forecast."""
    biases: Floats
    """By how much a plan's forecast is too low, because the planner favours what was lucky."""
    regret: float
    """How much lower the Lagrangian would be with the true model."""


def model_errors(
    model: Model, limits: Sequence[Limit], plan: Plan, work: float, seed: int
) -> tuple[ModelErrors, list[Choices]]:
    """The errors, and the best policy of each resampled model.

    Each resampled model stands to the counted one as that stands to the truth.
    """
    rng = np.random.default_rng(seed)
    shares, parts = zip(*plan.parts, strict=True)

    def figures(believed: Model, *policies: Choices) -> Floats:
        forecasts = (believed.follow(policy)[0] for policy in policies)
        return np.array([believed.figures(each, limits, plan.xis) for each in forecasts])

    own, prices = figures(model, *parts), np.array([1.0, *plan.model_prices])
    squares, biases, regrets, rivals = [], [], [], list[Choices]()
    while len(rivals) < FEWEST_MODELS or (work > 0 and len(rivals) < MOST_MODELS):
        other = model.resampled(rng)
        rivals.append(other.best(limits, plan.xis, plan.model_prices).choice)
        truth, believed = figures(model, rivals[-1])[0], figures(other, *parts, rivals[-1])
        noise = believed[:-1] - own
        squares.append(np.dot(shares, noise) ** 2)
        # The plan's parts are tied, and the limits would not let a planner take the luckiest.
        luckiest = (believed[:-1] @ prices).argmin()
        biases.append(truth - believed[-1] + noise[luckiest])
        regrets.append(prices @ (truth - own[luckiest]))
        work -= other.work
    return ModelErrors(np.mean(squares, 0), np.mean(biases, 0), float(np.mean(regrets))), rivals
