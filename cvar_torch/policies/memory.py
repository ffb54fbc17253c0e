"""What a policy carries from one step of an episode to the next."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from cvar_torch.arrays import Indices
from cvar_torch.errors import InputError
from cvar_torch.policies.history import History, history_size
from cvar_torch.policies.inputs import Inputs
from cvar_torch.policies.network_state import StateLayout
from cvar_torch.policies.normaliser import Normaliser
from cvar_torch.policies.spec import Spec

LONGEST_RUN = 64
"""Where steps are used many times, a gradient goes back through at most this many."""
CARRIED = "carried"


class Memory(nn.Module):
    """A state is a row of doubles for each episode, all 0 at its start.

    It holds a `History`, and then the network's own state if that has one. A step is `seen`,
    `output` and `after`. What `seen` returns is stored with the step, and makes it a decision
    point that can be used by itself.
    """

    def __init__(self, spec: Spec, network: nn.Module) -> None:
        super().__init__()
        self.states, self.pixels, self.history = spec.states, spec.pixels, History(spec)
        self.normaliser = Normaliser(history_size(spec))
        self.layout = StateLayout(network) if hasattr(network, "initial_state") else None
        self.size = self.history.size + (self.layout.size if self.layout else 0)

    def start(self, count: int) -> Tensor:
        """The state of `count` episodes that are yet to begin."""
        return torch.zeros(count, self.size, dtype=torch.float64, device=self.history.rates.device)

    def seen(self, state: Tensor, observation: Tensor) -> Tensor:
        """The state once it has taken in an observation, which is as `Policy.inputs` takes it."""
        if self.states is not None:
            observation = observation[:, None] == torch.arange(self.states, device=state.device)
        elif self.pixels is not None:
            observation = self.pixels.coarse(*self.pixels.split(observation))
        return self.history.seen(state, observation)

    def summary(self, state: Tensor) -> Tensor:
        """The raw numbers behind `Inputs.history`."""
        return state[:, self.history.summary]

    def output(self, network: Any, inputs: Inputs) -> Any:
        """The network's output. Along `inputs.runs` its state is made anew, under autograd."""
        if self.layout is None:
            return network(inputs)
        assert inputs.state is not None
        initial = self.layout.rows(network.initial_state(1), 1).to(inputs.state.device)
        own = torch.where(inputs.state[:, :1] == 1, initial, inputs.state[:, self.history.size :])
        if inputs.runs is not None:
            own = self._unrolled(network, inputs, own, inputs.runs)
        output, inputs.memo[CARRIED] = self._call(network, inputs, own)
        return output

    def after(self, inputs: Inputs, action: Tensor) -> Tensor:
        """The state for the next step, once `output` has run on `inputs` and `action` is taken."""
        assert inputs.state is not None
        state = self.history.acted(inputs.state, action)
        return state if self.layout is None else torch.cat([state, inputs.memo[CARRIED]], dim=1)

    def replayed(self, observation: Tensor, action: Tensor, runs: list[Tensor]) -> Tensor:
        """The state at each step of whole episodes, but for the network's own, which is 0."""
        states, state = self.start(len(action)), self.start(len(runs[0]))[:, : self.history.size]
        for rows in runs:
            state = self.seen(state[: len(rows)], observation[rows])
            states[rows, : self.history.size] = state
            state = self.history.acted(state, action[rows])
        return states

    def _unrolled(self, network: Any, inputs: Inputs, own: Tensor, runs: list[Tensor]) -> Tensor:
        states = [own[runs[0]]]
        for rows, following in pairwise(runs):
            going = len(following)
            states.append(self._call(network, inputs.take(rows[:going]), states[-1][:going])[1])
        return torch.cat(states)[torch.cat(runs).argsort()]

    def _call(self, network: Any, inputs: Inputs, own: Tensor) -> tuple[Any, Tensor]:
        assert self.layout is not None
        answer = network(inputs, self.layout.state(own, inputs.dtype))
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(
                f"{self.layout.name} defines initial_state, so forward(inputs, state) must return "
                f"the distribution and the next state, not {type(answer).__name__}."
            )
        return answer[0], self.layout.rows(answer[1], own.shape[0])


def runs_of(order: Indices, begins: NDArray[np.bool_], device: torch.device) -> list[Tensor]:
    """The rows of every run's first step, then those of its second, and so on.

    `order` lists the rows run by run, and `begins` marks the first of each in that list. The
    longest runs come first, so those that go on are always the first few.
    """
    starts = np.flatnonzero(begins)
    lengths = np.diff(starts, append=len(order))
    starts = starts[np.argsort(-lengths, kind="stable")]
    rows = (order[starts[: np.count_nonzero(lengths > t)] + t] for t in range(lengths.max()))
    return [torch.from_numpy(each).to(device) for each in rows]
