"""Processes that are forked from one which has imported the heavy libraries, and nothing of ours.

A new interpreter takes several seconds to import them. A test of what happens as Python starts or
ends needs a new interpreter all the same.
"""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
# An optimiser's first use imports torch._dynamo.
CONTEXT.set_forkserver_preload(
    ["gymnasium", "hydra", "numba", "pytest", "scipy.stats", "torch", "torch._dynamo"]
)


def run_ranks(member, count, folder):
    """Call `member(rank)` in each of `count` processes that form a group. A failure is raised."""
    import torch.multiprocessing

    arguments = member, count, f"file://{folder}/store"
    torch.multiprocessing.start_processes(_rank, arguments, count, start_method="forkserver")


def _rank(rank, member, count, store):
    import torch.distributed as dist

    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", store, rank=rank, world_size=count)
    member(rank)
    dist.destroy_process_group()


class Forked:
    """`python -m module arguments`, with the methods of `subprocess.Popen` that tests use."""

    def __init__(self, module, arguments, variables, folder):
        streams = Path(tempfile.mkdtemp(dir=folder))
        self.files = streams / "out", streams / "err"
        self.process = CONTEXT.Process(
            target=_run_module, args=(module, arguments, variables, self.files)
        )
        self.process.start()
        self.kill, self.terminate = self.process.kill, self.process.terminate

    @property
    def returncode(self):
        return self.process.exitcode

    def poll(self):
        return self.returncode

    def send_signal(self, number):
        os.kill(self.process.pid, number)

    def wait(self, timeout=None):
        self.process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.process.name, timeout)

    def communicate(self, timeout=None):
        self.wait(timeout)
        return tuple(file.read_text() for file in self.files)


def _run_module(module, arguments, variables, files):
    for descriptor, file in enumerate(files, 1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT), descriptor)
    os.environ.clear()
    os.environ.update(variables)
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)
