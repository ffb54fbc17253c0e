"""Frames of chosen episodes of a Gymnasium environment, and their GIF."""

import io
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor
from torch.distributions import Distribution

from cvar_torch.arrays import Indices
from cvar_torch.envs.gym import GymEnvironment
from cvar_torch.errors import CvarTorchError
from cvar_torch.policies import Inputs
from cvar_torch.pools.copies import Copies
from cvar_torch.pools.making import peel
from cvar_torch.sampling.gym.sampler import GymSampler
from cvar_torch.sampling.steps.hooks import Steps, Watcher

MODE = "rgb_array"
MOST_FRAMES, MOST_PIXELS = 400, 640
"""A longer episode skips frames, and a larger picture shrinks to this side."""
USUAL_RATE, SHORTEST_FRAME, LAST_FRAME = 30, 20, 1000
"""Frames a second, and milliseconds: browsers slow shorter frames down."""


class NoPictures(CvarTorchError):
    """The environment cannot be filmed."""


def rendering(env: Any) -> GymSampler:
    """A sampler whose copies render, in this process. The caller closes it."""
    if not isinstance(env, GymEnvironment):
        raise NoPictures("Only a Gymnasium environment renders.")
    if env.vector != "sync":
        env = replace(env, vector="sync", workers=None, copies=None)
    # A factory may have no render_mode to give, and set its own.
    for kwargs in ({**env.kwargs, "render_mode": MODE}, env.kwargs):
        with suppress(CvarTorchError):
            sampler = GymSampler(replace(env, kwargs=kwargs))
            if isinstance(pool := sampler.pool, Copies):
                pool.grow(1)
                if pool.envs[0].render_mode == MODE:
                    return sampler
            sampler.close()
    raise NoPictures(f"{env.name} does not render with render_mode={MODE!r}.")


class Camera(Watcher):
    """Films episode `number` of a batch, if given. Each episode has a copy to itself."""

    def __init__(self, sampler: GymSampler, number: int = -1, steps: int = 1) -> None:
        assert isinstance(sampler.pool, Copies)
        self.pool, self.name, self.copies = sampler.pool, sampler.name, sampler.pool.width
        self.number, self.stride, self.started = number, -(-steps // MOST_FRAMES), 0
        self.frames: list[Image.Image] = []

    def begin(self, count: int) -> None:
        """See `Watcher.begin`."""
        self.place, self.started = self.number - self.started, self.started + count

    def draw(self, episode: Indices, inputs: Inputs, distribution: Distribution) -> Tensor:
        """Take the first frame. Every pass draws here, so that a second repeats the first."""
        if not self.frames and self.place in episode:
            self._shoot()
        return distribution.sample()

    def stepped(self, steps: Steps) -> None:
        """See `Watcher.stepped`."""
        for row in np.flatnonzero(steps.episode == self.place):
            last = steps.done is not None and steps.done[row]
            if last or (int(steps.step[row]) + 1) % self.stride == 0:
                self._shoot()

    def gif(self) -> bytes:
        """The frames at the environment's own speed, resting on the last."""
        rate = self.pool.envs[0].metadata.get("render_fps") or USUAL_RATE
        each = max(round(1000 * self.stride / rate), SHORTEST_FRAME)
        (first, *rest), buffer = self.frames, io.BytesIO()
        durations = [each] * len(rest) + [max(each, LAST_FRAME)]
        first.save(buffer, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
        return buffer.getvalue()

    def _shoot(self) -> None:
        env = peel(self.pool.envs[self.place])[0]  # Its outer wrappers have seen no reset.
        try:
            frame = Image.fromarray(np.asarray(env.render(), np.uint8))
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            raise NoPictures(f"{self.name}.render() gave no picture. {cause}") from error
        frame = frame.convert("RGB")
        frame.thumbnail((MOST_PIXELS, MOST_PIXELS))
        self.frames.append(frame)
