"""The collectives, among three processes."""

import sys

import numpy as np
import pytest
import torch
from forks import run_ranks

from cvar_torch import ranks


def agree(rank):
    assert ranks.gather({"rank": rank}) == [{"rank": other} for other in range(3)]
    assert ranks.largest(5 - rank) == 5
    large = np.arange(300_000.0)  # More than a socket's buffer holds.
    assert np.array_equal(ranks.total(large * (rank + 1)), 6 * large)
    tensors = [torch.full((2, 2), float(rank)), torch.tensor(1.0)]
    ranks.add_up(tensors)
    assert [tensor.tolist() for tensor in tensors] == [[[3, 3], [3, 3]], 3]


@pytest.mark.skipif(sys.platform != "linux", reason="needs the loopback interface lo")
def test_the_collectives_give_every_process_the_same(tmp_path):
    run_ranks(agree, 3, tmp_path)
