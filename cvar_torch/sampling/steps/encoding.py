"""A policy's dense inputs in one compiled pass, in place of a dozen small tensor operations."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cvar_torch.arrays import Floats, Indices
from cvar_torch.compiled import compiled
from cvar_torch.policies import Inputs, Policy
from cvar_torch.policies.normaliser import CLIP


class Encoder:
    """Equals `Policy.inputs` until the normaliser is next updated.

    Each dense input is a clipped affine function of one raw number.
    """

    def __init__(self, policy: Policy) -> None:
        spec = policy.spec
        self.policy, self.size = policy, 0 if policy.normaliser is None else spec.observation_size
        self.usable = policy.device.type == "cpu" and policy.sharpness.dtype == torch.float32
        self.lines = np.zeros((3, self.size + spec.context_size))
        centre, gain, reach = self.lines
        if policy.normaliser is not None and self.usable:
            centre[: self.size] = policy.normaliser.mean.numpy()
            gain[: self.size] = policy.normaliser.gain.numpy()
            reach[: self.size] = CLIP
        part = slice(self.size)
        for levels, ramps in zip(spec.all_levels, spec.ramp_counts, strict=True):
            if not ramps:
                continue
            half = levels.width * (levels.size - 1) / (2 * ramps)
            part = slice(part.stop, part.stop + ramps)
            centre[part] = levels.low + half * np.arange(1, 2 * ramps, 2)
            reach[part] = 2 / max(ramps, 4) ** 0.5
            gain[part] = reach[part] / half
        if spec.horizon is not None:
            centre[-1], gain[-1], reach[-1] = spec.horizon / 2, 3.4 / spec.horizon, 1.7
        self.sums = np.repeat(np.arange(len(spec.ramp_counts)), spec.ramp_counts)
        """The sum that each ramp is over."""

    def dense(self, observation: NDArray, spent: Floats, step: Indices) -> NDArray[np.float32]:
        """`Inputs.features`, or `Inputs.context` if observations are indices."""
        raw = observation if self.size else _NO_OBSERVATION
        spent = np.ascontiguousarray(spent if spent.ndim == 2 else spent[:, None])
        return _encode(np.ascontiguousarray(raw), spent, step, self.lines, self.sums)

    def inputs(self, observation: Tensor, spent: Tensor, step: Tensor) -> Inputs:
        """See `Policy.inputs`."""
        if not (self.usable and self.size and observation.dtype in (torch.float32, torch.float64)):
            return self.policy.inputs(observation, spent, step)
        features = torch.from_numpy(self.dense(observation.numpy(), spent.numpy(), step.numpy()))
        inputs = Inputs(self.policy.spec, features[:, : self.size], spent, step)
        vars(inputs)["features"] = features
        return inputs


_NO_OBSERVATION = np.empty((0, 0), np.float32)


@compiled
def _encode(
    observation: NDArray, spent: Floats, step: Indices, lines: Floats, sums: Indices
) -> NDArray[np.float32]:
    size, width = observation.shape[1], lines.shape[1]
    dense = np.empty((len(spent), width), np.float32)
    for begin in range(0, len(spent), 256):
        rows = range(np.uint64(begin), np.uint64(min(begin + 256, len(spent))))
        for column in range(width):
            centre, gain, reach = lines[0, column], lines[1, column], lines[2, column]
            for row in rows:
                if column < size:
                    raw = np.float64(observation[row, column])
                elif column < size + len(sums):
                    raw = spent[row, sums[column - size]]
                else:
                    raw = np.float64(step[row])
                scaled = (raw - centre) * gain
                scaled = scaled if scaled < reach else reach
                dense[row, column] = scaled if scaled > -reach else -reach
    return dense
