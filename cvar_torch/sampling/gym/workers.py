"""Plain environments in worker processes, several copies to each.

A worker is a new interpreter, so a user's script needs no `__main__` guard, and it has a session
of its own, so Ctrl-C reaches the trainer alone. It ends when its parent does, however that ends.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from cvar_torch.errors import CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.sampling.gym.base import Pool, Rules, Stepped, View, seed_globals
from cvar_torch.sampling.gym.copies import Copies

GRACE = 2.0
"""The seconds that workers get to close their environments."""

PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from cvar_torch.sampling.gym.workers import serve; serve(int(sys.argv[1]))"
)


class Workers(Pool):
    """Each worker takes an equal share of the episodes, and one exchange serves a step."""

    def __init__(
        self, rules: Rules, make: Callable[[], Any], width: int, workers: int, rank: int
    ) -> None:
        self.rules = rules
        self.processes: list[subprocess.Popen[bytes]] = []
        widths = np.diff(np.arange(workers + 1) * width // workers).tolist()
        try:
            self.pools = [
                cloudpickle.dumps(Copies(rules, make, own, (rank, index)))
                for index, own in enumerate(widths)
            ]
        except Exception as error:
            raise InputError(
                f"{rules.name} cannot be sent to a worker process: {error}. Use env.vector=sync."
            ) from error

    def start(self, episodes: range, seed: int, survey: bool) -> View:
        """See `Pool.start`."""
        if not self.processes:
            self._launch()
        workers = len(self.processes)
        seeds = np.random.SeedSequence(seed).generate_state(workers, np.uint64).tolist()
        ends = [len(episodes) * index // workers for index in range(workers + 1)]
        orders = {
            index: (episodes[first:last], seeds[index], survey)
            for index, (first, last) in enumerate(pairwise(ends))
            if last > first
        }
        self.first, self.length = episodes.start, np.zeros(len(episodes), np.int64)
        self.views: dict[int, View] = {}
        self.views = self._ask(orders)
        return self._view()

    def step(self, action: NDArray[Any]) -> Stepped:
        """See `Pool.step`."""
        ends = np.cumsum([0, *(len(view.episode) for view in self.views.values())])
        parts = (action[first:last] for first, last in pairwise(ends))
        replies = self._ask(dict(zip(self.views, parts, strict=True)))
        for view in self.views.values():
            self.length[view.episode - self.first] += 1
        self.views = {index: r.view for index, r in replies.items() if r.view is not None}
        cost, risk_cost, capped, truncated_at, keys, _ = zip(*replies.values(), strict=True)
        return Stepped(
            np.concatenate(cost),
            np.concatenate(risk_cost),
            np.concatenate(capped),
            max(truncated_at),
            set().union(*keys),
            self._view() if self.views else None,
        )

    def close(self) -> None:
        """See `Pool.close`."""
        processes, self.processes = self.processes, []
        deadline = time.monotonic() + GRACE
        try:
            for pipe in (pipe for p in processes for pipe in (p.stdin, p.stdout) if pipe):
                with suppress(OSError):
                    pipe.close()
            for process in processes:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(max(deadline - time.monotonic(), 0))
        finally:
            for process in processes:
                _end_group(process.pid)
                process.kill()
                process.wait()

    def _launch(self) -> None:
        for _ in self.pools:
            self.processes.append(
                subprocess.Popen(
                    [sys.executable, "-c", PROGRAM, str(os.getpid())],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={"OMP_NUM_THREADS": "1", **os.environ},
                    start_new_session=True,
                )
            )
        for message in (lambda index: sys.path, self.pools.__getitem__):
            for index in range(len(self.pools)):
                self._send(index, message(index))

    def _send(self, index: int, message: Any) -> None:
        pipe: Any = self.processes[index].stdin
        with suppress(OSError):  # A dead worker is reported when its answer is read.
            pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
            pipe.flush()

    def _ask(self, orders: dict[int, Any]) -> dict[int, Any]:
        for index, order in orders.items():
            self._send(index, order)
        return {index: self._answer(index) for index in orders}

    def _answer(self, index: int) -> Any:
        process: Any = self.processes[index]
        try:
            answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            code, view = process.returncode, self.views.get(index)
            steps = np.zeros(1, int) if view is None else self.length[view.episode - self.first]
            at = steps.min() if steps.min() == steps.max() else f"{steps.min()} to {steps.max()}"
            how = f"signal {-code}" if code < 0 else f"exit code {code}"
            raise EnvironmentFailure(
                f"A worker process of {self.rules.name} died with {how} at step {at}."
            ) from None
        if isinstance(answer, CvarTorchError):
            raise answer
        return answer

    def _view(self) -> View:
        episode, observation, masks = zip(*self.views.values(), strict=True)
        mask = next((mask for mask in masks if mask is not None), None)
        if mask is not None:
            filled = (
                np.ones((len(rows), mask.shape[1]), np.bool_) if own is None else own
                for rows, own in zip(episode, masks, strict=True)
            )
            mask = np.concatenate(list(filled))
        return View(np.concatenate(episode), np.concatenate(observation), mask)


def serve(parent: int) -> None:
    """A worker's life: answer orders from standard input until it closes."""
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    orders, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What an environment prints must stay out of the answers.
    if hasattr(os, "register_at_fork"):  # A forked helper must not hide the worker's death.
        os.register_at_fork(after_in_child=answers.close)
    with suppress(AttributeError, OSError):
        # Else a woken worker takes the parent's core before the other workers have their orders.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    pool = None
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        pool = pickle.loads(pickle.load(orders))
        while True:
            order = pickle.load(orders)
            try:
                if isinstance(order, tuple):
                    seed_globals(order[1])
                answer = pool.start(*order) if isinstance(order, tuple) else pool.step(order)
            except CvarTorchError as error:
                answer = error
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
    if pool is not None:
        pool.close()
    sys.stdout.flush()
    _leave()


def _follow(parent: int) -> None:
    """End with the parent, even from inside a step that never returns."""
    while os.getppid() == parent:
        time.sleep(0.2)
    time.sleep(GRACE / 2)
    _leave()


def _leave() -> None:
    _end_group(os.getpid())
    os._exit(0)


def _end_group(leader: int) -> None:
    """Kill a worker and whatever its environments started."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
