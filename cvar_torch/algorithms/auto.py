"""The choice of an algorithm from the kind of environment, its spaces and the budget."""

from collections.abc import Callable
from dataclasses import fields
from typing import NamedTuple

from cvar_torch.algorithms.base import Algorithm
from cvar_torch.algorithms.mini_batch import MiniBatch
from cvar_torch.algorithms.model import ModelBased
from cvar_torch.algorithms.model.design import uncountable
from cvar_torch.algorithms.parts import Parts
from cvar_torch.algorithms.pathwise import Pathwise, unsuited
from cvar_torch.algorithms.ppo import PPO
from cvar_torch.algorithms.replay import Replay
from cvar_torch.limits import Risk
from cvar_torch.sampling.base import Sampler
from cvar_torch.sampling.simulator.sampler import SimulatorSampler
from cvar_torch.sampling.steps.rollout import StepSampler

PLENTY_OF_STEPS = 10_000_000
"""With this many steps of a batched simulator, one update from each batch is enough."""
FEW_STEPS, FEW_CONTINUOUS_STEPS = 500_000, 2_000_000
"""Up to these budgets, for discrete and `Box` actions, stored steps are worth their updates."""


class Request(NamedTuple):
    """All that the choice rests on. It holds no clock and no name."""

    sampler: Sampler
    risk: Risk
    steps: int | None = None
    """`budget.steps`."""
    parts: Parts = Parts()
    search: bool | None = None
    own_network: bool = False
    """Whether the user chose the network, or gave a policy to start from."""
    importance: bool = False
    device: str = "cpu"


class Pick(NamedTuple):
    """An algorithm, and a clause that says why."""

    algorithm: Algorithm
    reason: str


class Auto(Algorithm):
    """Stands for the algorithm that suits a problem. Its options are those of `pg_cvar_mb`."""

    name = "auto"

    def __init__(
        self,
        batch: float | None = None,
        growth: float | None = None,
        average_power: float | None = None,
    ) -> None:
        super().__init__()
        options = {"batch": batch, "growth": growth, "average_power": average_power}
        self.options = {name: value for name, value in options.items() if value is not None}
        self.mini_batch = MiniBatch(**self.options)

    def pick(self, request: Request) -> Pick:
        """The pick of the first rule that applies."""
        given = [f"algorithm.{name}" for name in self.options] + _tuned(request)
        if given:
            return Pick(self.mini_batch, f"{given[0]} is set, and no algorithm is named")
        picks = (pick for rule in RULES if (pick := rule(request)) is not None)
        return next(picks, Pick(self.mini_batch, "episodes are cheap here"))


def _tuned(request: Request) -> list[str]:
    """The settings that were given with `pg_cvar_mb` in mind."""
    usual = Parts(remedies=request.parts.remedies)
    names = [field.name for field in fields(Parts)]
    changed = [name for name in names if getattr(request.parts, name) != getattr(usual, name)]
    return changed + ["training.search"] * (request.search is not None)


def _on_differentiable_simulator(request: Request) -> Pick | None:
    if request.importance or unsuited(request.sampler) is not None:
        return None
    return Pick(Pathwise(), "the simulator is differentiable, so autograd gives the gradient")


def _on_countable_simulator(request: Request) -> Pick | None:
    if request.own_network or request.importance or uncountable(request.sampler) is not None:
        return None
    return Pick(ModelBased(), "observations and actions are Discrete, so a model can be counted")


def _on_batched_simulator(request: Request) -> Pick | None:
    if not isinstance(request.sampler, SimulatorSampler):
        return None
    if request.steps is not None and request.steps < PLENTY_OF_STEPS:
        return Pick(PPO(), "the budget is small, so each batch should give several updates")
    return Pick(MiniBatch(), "a batched simulator's steps are cheap, and the budget is large")


def _on_few_dear_steps(request: Request) -> Pick | None:
    sampler, spec = request.sampler, request.sampler.spec
    if request.importance or request.device != "cpu" or Replay.obstacle(sampler) is not None:
        return None
    # A user's own distribution over a `Box` may give no gradient through its draws.
    if spec.states is not None or (request.own_network and spec.continuous):
        return None
    few = FEW_CONTINUOUS_STEPS if spec.continuous else FEW_STEPS
    if request.steps is None or request.steps > few:
        return None
    return Pick(Replay(), "the steps are dear and few, so each should be stored and used again")


def _on_other_simulator(request: Request) -> Pick | None:
    if not isinstance(request.sampler, StepSampler):
        return None
    return Pick(PPO(), "this environment's steps are dear, so each should serve several updates")


RULES: tuple[Callable[[Request], Pick | None], ...] = (
    _on_differentiable_simulator,
    _on_countable_simulator,
    _on_batched_simulator,
    _on_few_dear_steps,
    _on_other_simulator,
)
"""In order. A rule gives None unless its algorithm honours the whole request."""
