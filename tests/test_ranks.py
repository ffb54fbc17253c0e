"""The collectives, among three processes, by each way that they can travel."""

import os
import sys
import tempfile
import time

import numpy as np
import pytest
import torch
import torch.distributed as dist

from cvar_torch import ranks


def agree(rank):
    assert ranks.gather({"rank": rank}) == [{"rank": other} for other in range(3)]
    assert ranks.largest(5 - rank) == 5
    large = np.arange(300_000.0)  # More than a socket's buffer holds.
    assert np.array_equal(ranks.total(large * (rank + 1)), 6 * large)
    tensors = [torch.full((2, 2), float(rank)), torch.tensor(1.0)]
    ranks.add_up(tensors)
    assert [tensor.tolist() for tensor in tensors] == [[[3, 3], [3, 3]], 3]


def member(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=3)
    with ranks.linked(60) as direct:
        assert direct
        agree(rank)
    with ranks.linked(0.2):
        if rank == 2:
            time.sleep(1)
        else:
            with pytest.raises(dist.DistError, match="stopped answering"):
                ranks.gather(rank)
    tempfile.tempdir = f"{folder}/missing"  # So no socket can be made, as if on other machines.
    with ranks.linked(60) as direct:
        assert not direct
        agree(rank)
    dist.destroy_process_group()


@pytest.mark.skipif(sys.platform != "linux", reason="needs the loopback interface lo")
def test_direct_links_and_gloo_agree_and_a_silent_rank_is_noticed(tmp_path):
    torch.multiprocessing.spawn(member, (str(tmp_path),), 3)
