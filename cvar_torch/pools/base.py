"""What the ways of running Gymnasium environments share. A worker imports no PyTorch."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Space
from numpy.typing import NDArray

from cvar_torch.arrays import Floats, Indices
from cvar_torch.envs.action_forms import ActionForm
from cvar_torch.envs.allowance import Allowance
from cvar_torch.envs.gym import THIRD_VALUE, Cost
from cvar_torch.envs.masks import mask_columns
from cvar_torch.errors import EnvironmentFailure
from cvar_torch.pools.history import Series

Flags = NDArray[np.bool_]
NOBODY = np.zeros(0, np.int64)
OLD_API = (
    " If it has the API of gym 0.21, wrap it in Gymnasium's adapter from the package shimmy: "
    "shimmy.GymV21CompatibilityV0(env=env)."
)


@dataclass(frozen=True)
class Rules:
    """How to read an environment, and when to stop its episodes."""

    name: str
    observation_space: Space[Any]
    action_space: Space[Any]
    costs: tuple[Cost, ...]
    stop: int
    """No episode takes more steps."""
    stop_is_cap: bool
    """False if stopping there is the problem's own time limit."""
    reward_weights: Sequence[float] | None = None
    ranks: int = 1
    """The processes that train together, each with copies of its own."""
    allowance: Allowance = field(default_factory=Allowance, compare=False)
    form: ActionForm | None = field(default=None, compare=False)
    """Turns rows of `action_space` into the environment's own composite actions."""
    log: Sequence[str] = ()
    """The keys of `info` to sum."""
    tolerant: bool = False
    """Whether an episode that fails is capped, and the others go on."""

    @cached_property
    def mask_columns(self) -> slice | None:
        """Where a flattened observation holds the action mask, if it does."""
        return mask_columns(self.observation_space, self.action_space)

    def raised(
        self, where: str, error: BaseException, step: int | str, row: int | None = None
    ) -> EnvironmentFailure:
        """The failure for an exception in the user's code."""
        old = where == "reset()" and isinstance(error, TypeError) and "'seed'" in str(error)
        cure = f".{OLD_API}" if old else ""
        cure += f"\n{error.model_traceback}" if hasattr(error, "model_traceback") else ""
        said = f"it called sys.exit({error})" if isinstance(error, SystemExit) else error
        failure = EnvironmentFailure(
            f"{self.name} raised {type(error).__name__} in {where} at step {step}: {said}{cure}"
        )
        failure.row = row
        return failure

    def returned(self, what: str, step: int | str, cure: str = "") -> EnvironmentFailure:
        """The failure for an unusable value."""
        return EnvironmentFailure(f"{self.name} returned {what} at step {step}.{cure}")

    def check_step(self, result: Any, step: int | str) -> None:
        """Refuse a step's result that has the wrong form."""
        sizes = (6,) if THIRD_VALUE in self.costs else (5, 6)
        if not isinstance(result, tuple | list):
            raise self.returned(f"{type(result).__name__}, not a tuple, from step()", step)
        if len(result) not in sizes:
            third = f"cost (for env.cost={THIRD_VALUE}), " if THIRD_VALUE in self.costs else ""
            wanted = f"observation, reward, {third}terminated, truncated and info"
            cure = OLD_API if len(result) == 4 else ""
            raise self.returned(f"{len(result)} values in place of {wanted}", step, cure)
        if not isinstance(result[-1], dict):
            raise self.returned(f"{type(result[-1]).__name__}, not a dict, as info", step)

    def check_reset(self, result: Any) -> tuple[Any, dict[str, Any]]:
        """A reset's observation and info."""
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise self.returned("something other than (observation, info) from reset()", 0, OLD_API)
        return result


class View(NamedTuple):
    """The episodes that wait for an action, and what they show."""

    episode: Indices
    observation: NDArray[Any]
    mask: Flags | None


class Stepped(NamedTuple):
    """The costs of the episodes that acted, and the next view: None once all have ended."""

    cost: Floats
    risk_costs: Floats
    """`[n, k]`."""
    done: Flags
    capped: Indices
    truncated_at: int
    """The length of the longest episode that the environment has just truncated, or 0."""
    keys: set[str]
    """In a survey, the keys of `info` and the reward's components so far."""
    view: View | None
    logged: Sequence[tuple[str, float]] = ()
    """The sum over these steps of each of `Rules.log` that they gave."""
    failures: Sequence[EnvironmentFailure] = ()
    """Under tolerant rules, those since the last step."""


class Seeding(IntEnum):
    """How much seeding an environment needs. Each level adds to those before it."""

    FIRST_RESET = 0
    """In each batch, a copy's generators and its first `reset`."""
    EVERY_RESET = 1
    """For one that makes a new generator from the `seed` of each `reset`, even if it is None."""
    AFTER_RESET = 2
    """For one whose `reset` ignores its `seed`, and restarts a generator."""


class Pool(ABC):
    """Copies of an environment. It starts exactly the episodes asked for and finishes them all."""

    rules: Rules
    width = 0
    """The most copies that run at once in this process."""
    seeding = Seeding.FIRST_RESET
    exchangeable = True
    """False if the copies are known to be independent, and may differ by design."""

    def follow(self, rules: Rules) -> None:
        """Read the environment by other rules from now on."""
        self.rules = rules

    def inspect(self, limited: bool) -> list[str]:
        """Test that the copies' episodes are independent, and adapt or refuse where they are not.

        A later call looks for changes since the first. Returns notes for the user.
        """
        return []

    def carried(self) -> str | None:
        """The path of state that outlives a reset and changes episodes, after one more look."""
        return None

    def series(self, episode: int) -> Series | None:
        """What led to an episode of the last batch, if the pool resets its copies itself."""
        return None

    @abstractmethod
    def start(
        self, episodes: range, seed: int, survey: bool, group: int = 1, paired: bool = False
    ) -> View:
        """Reseed every copy, and drop whatever was running.

        Each `group` successive episodes are reset with one seed, if the pool resets them itself.
        If they are `paired`, every reset is seeded, and the seed reaches the global generators too.
        """

    @abstractmethod
    def step(self, action: NDArray[Any]) -> Stepped:
        """Take one action for each episode of the last view."""

    @abstractmethod
    def close(self) -> None:
        """Release what the pool made."""


def reset_seeds(count: int, *entropy: int) -> list[int]:
    """Unrelated seeds for `reset`, small enough for any generator that an environment may use."""
    seeds: list[int] = (np.random.SeedSequence(entropy).generate_state(count) >> 1).tolist()
    return seeds
