"""An episode's own streams of the global generators, which are in place only while it runs."""

import random
from typing import Any

import numpy as np

NUMPY: Any = np.random


class MT19937(np.random.MT19937):
    """NumPy's usual generator, under the name that its states must carry.

    `numpy.random` draws normals in pairs, and drops the spare one when its generator is swapped.
    Only `get_state` and `set_state` reach that, and copying the rest would take 60 µs a time.
    """

    brief = False
    """Whether to leave the generator itself out of its state."""

    @property
    def state(self) -> Any:
        """See `BitGenerator.state`."""
        return {"bit_generator": "MT19937", "state": None} if self.brief else super().state

    @state.setter
    def state(self, value: Any) -> None:
        if not self.brief:
            NUMPY.MT19937.state.__set__(self, value)


class GlobalStreams:
    """A block in which `random` and `numpy.random` go on from where the last such block ended."""

    def __init__(self) -> None:
        self._own = MT19937(0)
        self.restart(0)

    def restart(self, seed: int) -> None:
        """Begin the next block as after `random.seed` and `numpy.random.seed`."""
        self._seed: int | None = seed
        self._bits: Any = self._own

    def __enter__(self) -> None:
        self._outer = random.getstate(), NUMPY.get_bit_generator()
        NUMPY.set_bit_generator(self._bits)
        if self._seed is not None:
            random.seed(self._seed)
            np.random.seed(self._seed % 2**32)
            self._seed = None
            return
        random.setstate(self._python)
        if self._numpy["has_gauss"]:
            self._own.brief = True
            NUMPY.set_state(self._numpy)
            self._own.brief = False

    def __exit__(self, *_: object) -> None:
        self._python: Any = random.getstate()
        self._bits, self._own.brief = NUMPY.get_bit_generator(), True
        self._numpy: Any = NUMPY.get_state(legacy=False)
        self._own.brief = False
        random.setstate(self._outer[0])
        NUMPY.set_bit_generator(self._outer[1])

    def marks(self) -> dict[str, Any]:
        """For each generator, a value that tells the streams of different seeds apart."""
        return {"random": self._python[1][:4], "numpy.random": self._own.state["state"]["key"][1]}
