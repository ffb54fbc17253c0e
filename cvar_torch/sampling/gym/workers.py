"""Plain environments in worker processes, several copies to each.

A worker is a new interpreter, so a user's script needs no `__main__` guard, and it has a session
of its own, so Ctrl-C reaches the trainer alone. It ends when the trainer does, however that ends.
"""

import os
import pickle
import select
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

from cvar_torch.envs.generators import seed_globals
from cvar_torch.errors import CvarTorchError, EnvironmentFailure, InputError
from cvar_torch.inspection.gym.copies import CheckedCopies, Diagnosis
from cvar_torch.inspection.gym.trials import warm_up
from cvar_torch.pools.base import Pool, Rules, Stepped, View
from cvar_torch.pools.history import Series

GRACE = 2.0
"""The seconds that workers get to close their environments."""

PROGRAM = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from cvar_torch.sampling.gym.workers import serve; serve()"
)


class Workers(Pool):
    """Each worker takes an equal share of the episodes, and one exchange serves a step."""

    def __init__(
        self,
        rules: Rules,
        make: Callable[[], Any],
        width: int,
        workers: int,
        rank: int,
        original: Any = None,
    ) -> None:
        self.rules = rules
        self.processes: list[subprocess.Popen[bytes]] = []
        widths = np.diff(np.arange(workers + 1) * width // workers).tolist()
        self.views: dict[int, View] = {}
        self.pools = [
            CheckedCopies(rules, make, own, (rank, index), original=original)
            for index, own in enumerate(widths)
        ]
        """What each worker starts from."""
        self._pickled(0)

    def follow(self, rules: Rules) -> None:
        """See `Pool.follow`."""
        self.rules = rules
        for pool in self.pools:
            pool.follow(rules)
        self.close()

    def inspect(self, limited: bool) -> list[str]:
        """See `Pool.inspect`. Processes share no objects, so each may keep one copy."""
        if not self.processes:
            warm_up(self, len(self.pools))
        known = any(pool.diagnosis.fault for pool in self.pools)
        found: list[Diagnosis] = self._checks("examine", limited)
        worst = max(found, key=lambda one: (not one.repeats, bool(one.fault), one.seeding))
        worst = worst._replace(carried=next(filter(None, (one.carried for one in found)), None))
        if not worst.repeats and not known and len(self.pools) > 1:
            self.close()  # New workers that draw the same numbers begin with the same episodes.
            digests = self._checks("digest")
            if len(set(digests)) < len(digests):
                self.pools = self.pools[:1]
        if any(one != worst for one in found) or len(self.pools) < len(found):
            self.close()
        notes = [pool.adopt(worst, len(self.pools)) for pool in self.pools]
        if self.processes:
            self._ask_all("adopt", worst)
        self.exchangeable = self.pools[0].exchangeable
        return notes[0]

    def carried(self) -> str | None:
        """See `Pool.carried`."""
        known = [pool.diagnosis.carried for pool in self.pools]
        return next(filter(None, known + (self._checks("carried") if self.processes else [])), None)

    def start(
        self, episodes: range, seed: int, survey: bool, group: int = 1, paired: bool = False
    ) -> View:
        """See `Pool.start`."""
        if not self.processes:
            self._launch()
        workers = len(self.processes)
        seeds = np.random.SeedSequence(seed).generate_state(workers, np.uint64).tolist()
        groups = -(-len(episodes) // group)
        ends = [groups * index // workers * group for index in range(workers + 1)]
        orders = {
            index: ("start", episodes[first:last], seeds[index], survey, group, paired)
            for index, (first, last) in enumerate(pairwise(ends))
            if last > first
        }
        self.shares = {index: order[1] for index, order in orders.items()}
        self.first, self.length = episodes.start, np.zeros(len(episodes), np.int64)
        self.views = {}
        self.views = self._ask(orders)
        return self._view()

    def step(self, action: NDArray[Any]) -> Stepped:
        """See `Pool.step`."""
        ends = np.cumsum([0, *(len(view.episode) for view in self.views.values())])
        parts = (("step", action[first:last]) for first, last in pairwise(ends))
        replies = self._ask(dict(zip(self.views, parts, strict=True)))
        for view in self.views.values():
            self.length[view.episode - self.first] += 1
        self.views = {index: r.view for index, r in replies.items() if r.view is not None}
        columns = zip(*replies.values(), strict=True)
        cost, risk_costs, done, capped, truncated_at, keys, _, logged, failures = columns
        return Stepped(
            np.concatenate(cost),
            np.concatenate(risk_costs),
            np.concatenate(done),
            np.concatenate(capped),
            max(truncated_at),
            set().union(*keys),
            self._view() if self.views else None,
            [pair for own in logged for pair in own],
            [failure for own in failures for failure in own],
        )

    def series(self, episode: int) -> Series | None:
        """See `Pool.series`."""
        asked = {index: ("series", episode) for index, own in self.shares.items() if episode in own}
        return next(iter(self._ask(asked).values()), None)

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
                    [sys.executable, "-c", PROGRAM],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={"OMP_NUM_THREADS": "1", **os.environ},
                    start_new_session=True,
                )
            )
        for message in (lambda index: sys.path, self._pickled):
            for index in range(len(self.pools)):
                self._send(index, message(index))

    def _pickled(self, index: int) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self.pools[index]))
        except Exception as error:
            raise InputError(
                f"{self.rules.name} cannot be sent to a worker process: {error}. "
                "Use env.vector=sync."
            ) from error

    def _checks(self, *order: Any) -> list[Any]:
        """`_ask_all` for an order that takes steps. The workers share the allowance."""
        allowance = self.rules.allowance
        share = allowance.shared(len(self.pools))
        answers, usages = zip(*self._ask_all("metered", share, *order), strict=True)
        for usage in usages:
            allowance.add(usage)
        return list(answers)

    def _ask_all(self, *order: Any) -> list[Any]:
        if not self.processes:
            self._launch()
        self.views = {}
        return list(self._ask(dict.fromkeys(range(len(self.pools)), order)).values())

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


def serve() -> None:
    """A worker's life: answer orders from standard input until it closes."""
    threading.Thread(target=_follow, daemon=True).start()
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
            method, *arguments = pickle.load(orders)
            try:
                if method == "start":
                    seed_globals(arguments[1])
                answer = getattr(pool, method)(*arguments)
            except CvarTorchError as error:
                answer = error
            pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
    if pool is not None:
        pool.close()
    sys.stdout.flush()
    _leave()


def _follow() -> None:
    """End with the trainer, even from inside a step that never returns.

    A launcher may stand between the two, so the sign is that the trainer's end of a pipe closes.
    """
    parent = os.getppid()
    while os.getppid() == parent and not _input_closed():
        time.sleep(0.2)
    time.sleep(GRACE / 2)
    _leave()


def _input_closed() -> bool:
    if not hasattr(select, "poll"):
        return False
    watch = select.poll()
    watch.register(0, select.POLLHUP)
    return bool(watch.poll(0))


def _leave() -> None:
    if hasattr(os, "getsid"):  # The session's leader is this worker, or its launcher.
        _end_group(os.getsid(0))
    os._exit(0)


def _end_group(leader: int) -> None:
    """Kill a worker and whatever its environments started."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)
