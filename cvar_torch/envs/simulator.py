"""The batched-simulator interface: tensors in, tensors out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from gymnasium.spaces import Space
from torch import Tensor


class Transition(NamedTuple):
    """One step of `n` episodes. `done` may be left out if all of them run to the horizon."""

    state: Tensor
    cost: Tensor
    risk_cost: Tensor
    """`[n]`, or `[n, k]` if the simulator has k `risk_names`."""
    done: Tensor | None = None


class Start(NamedTuple):
    """What a simulator would have training begin with."""

    network: Callable[..., Any] | None = None
    """A network's factory, in place of the default one."""
    margins: Sequence[float] | None = None
    """How far inside each limit to train. The verdict is still against the limit itself."""
    notes: Sequence[str] = ()


class Simulator(ABC):
    """Many episodes at once, one row of `state` each.

    Keep everything that changes during an episode in `state`: finished rows are dropped from it.
    Randomness arrives as `noise`, standard Gaussian and `[n, noise_size]`, which is what lets
    importance sampling shift it. Draws from PyTorch's global generator are seeded too, but cannot
    be shifted. Create tensors on `noise.device`.
    """

    observation_space: Space[Any]
    """`Discrete`, observed as `[n]` integers, or `Box`, observed as `[n, *shape]`."""
    action_space: Space[Any]
    """`Discrete` (`[n]` integers), or `MultiDiscrete`, `MultiBinary` or `Box` (`[n, *shape]`).

    Under a `Tuple` or `Dict` of those, `step` gets a tuple or dict of tensors.
    """
    horizon: int
    """Every episode ends after this many steps at the latest."""
    noise_size: int = 0
    risk_names: Sequence[str] | None = None
    """The names of several risk costs. A limit that names none is on the first."""
    risk_name: str | None = None
    """A name that limits may use for the one risk cost of a simulator with no `risk_names`."""
    risk_cap: float | Mapping[str, float] | None = None
    """A value that the sum never exceeds, or one by name. Bounds then hold at every sample size."""
    discount: float = 1.0
    """Step t's costs count `discount ** t` times. `step` returns them undiscounted."""
    differentiable: bool = False
    """Whether autograd can follow a `Box` action through `step` and `observe` to the costs."""
    graded_actions: bool = False
    """Whether `Discrete` actions are amounts, and `step` takes any float between them too.

    With `differentiable`, gradients then train the choice among them. There can be no mask.
    """
    action_names: Sequence[str] | None = None
    observation_names: Sequence[str] | None = None
    """Labels for exports, and for the report's picture of the policy."""
    units: str | Mapping[str, str] | None = None
    """For reports: the unit of all costs, or by name: `cost`, `risk_cost` or a risk's own."""

    @abstractmethod
    def reset(self, noise: Tensor) -> Tensor:
        """The first state of `len(noise)` episodes."""

    @abstractmethod
    def step(self, state: Tensor, action: Tensor, noise: Tensor, t: int) -> Transition:
        """Take step `t`, counted from 0."""

    def observe(self, state: Tensor, t: int) -> Tensor:
        """What the policy sees before step `t`."""
        return state

    def action_mask(self, state: Tensor, t: int) -> Tensor | None:
        """Which discrete actions are allowed, as `[n, actions]` booleans; None for all."""
        return None

    def held_out(self) -> "Simulator | None":
        """The same problem on data that training never sees, to be reported separately."""
        return None

    def before_training(self, risk: Any, needs_network: bool) -> Start:
        """Called before training under a `Risk`, with whether the user left the network open."""
        return Start()

    def review_policy(
        self, policy: Any, risk: Any, outcomes: Any, seed: int = 0
    ) -> dict[str, Any] | None:
        """Plain data about a policy whose verdict saw `outcomes`, to be kept with the result.

        A summary prints its `lines`: after the verdict or, with its `headline`, before it.
        """
        return None

    def describe(self) -> list[str]:
        """Lines for the user about what was read and what is assumed."""
        return []
