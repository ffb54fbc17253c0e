"""Direct links between the ranks of one machine.

gloo passes each message through threads of its own. When every core runs a rank, that takes
milliseconds, which is as long as a whole iteration on a table.
"""

import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from multiprocessing.connection import Client, Connection, Listener
from tempfile import TemporaryDirectory
from typing import Any

import torch.distributed as dist

ALERT = 0.005
"""Seconds for which a rank polls before it sleeps, since waking a core is slow."""


class Star:
    """Rank 0 hears from every other rank, and gives all the same answer."""

    def __init__(self, links: list[Connection], centre: bool, timeout: float) -> None:
        self.links, self.centre, self.timeout = links, centre, timeout

    @staticmethod
    def meet(gather: Callable[[Any], list[Any]], timeout: float) -> "Star | None":
        """Link the process group's ranks by Unix sockets. None unless every rank can."""
        rank, others = dist.get_rank(), dist.get_world_size() - 1
        with ExitStack() as stack:
            listener, links = None, []
            if rank == 0 and hasattr(socket, "AF_UNIX"):
                with suppress(OSError):
                    folder = stack.enter_context(TemporaryDirectory())  # Ours alone to enter.
                    listener = stack.enter_context(Listener(f"{folder}/ranks", "AF_UNIX", others))
            address = gather(None if listener is None else listener.address)[0]
            if rank and address is not None:
                with suppress(OSError):
                    links = [Client(address, "AF_UNIX")]
                    links[0].send(rank)
            star = Star(links, rank == 0, timeout)
            if not all(gather(listener is not None or bool(links))):
                star.close()
                return None
            if listener is not None:
                accepted: list[Any] = [listener.accept() for _ in range(others)]
                star.links = sorted(accepted, key=star._receive)
            return star

    def exchange(self, item: Any, combine: Callable[[list[Any]], Any]) -> Any:
        """`combine` of every rank's `item`, in rank order."""
        try:
            if not self.centre:
                self.links[0].send(item)
                return self._receive(self.links[0])
            answer = combine([item, *map(self._receive, self.links)])
            for link in self.links:
                link.send(answer)
        except (EOFError, OSError) as error:
            raise dist.DistError("A rank ended or stopped answering.") from error
        return answer

    def close(self) -> None:
        """Let any rank that still waits know that this one has left."""
        for link in self.links:
            link.close()

    def _receive(self, link: Connection) -> Any:
        sleepy = time.monotonic() + ALERT
        while not link.poll(0 if time.monotonic() < sleepy else self.timeout):
            if time.monotonic() > sleepy + self.timeout:
                raise TimeoutError
        return link.recv()
