"""What TensorBoard shows. Iterations are averaged in windows, so logging costs next to nothing."""

import re
import time
import warnings
from os import sep
from typing import Any

import numpy as np
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from torch.utils.tensorboard.summary import custom_scalars

from cvar_torch.algorithms import Step
from cvar_torch.risk.outcomes import Outcomes
from cvar_torch.sampling.gym.sampler import GymSampler
from cvar_torch.storage.events import EventLog
from cvar_torch.training.trainer import Trainer

TAIL_EPISODES = 50
"""A window's VaR and CVaR come from enough of its batches to hold this many tail episodes."""
BINS = 40
DETAIL_EVERY = 5
"""One window in this many also logs a histogram, and the gradient of each parameter."""
MOST_PARAMETERS = 16
LAYOUT = {"risk": {"CVaR against the limit": ["Multiline", ["^risk/(cvar|var|limit)$"]]}}


class Curves:
    """Logs a run against `trainer.work.iterations`, which never goes back."""

    def __init__(self, log: EventLog, trainer: Trainer) -> None:
        self.log, self.trainer, self.windows = log, trainer, 0
        self.enough = TAIL_EPISODES * max(
            x.rarity for x in (trainer.risk.headline, *trainer.risk.limits)
        )
        self.latest: dict[str, float] = {}
        listed = enumerate(getattr(trainer.risk, "listed", ()))
        self.names = [f"limit_{place}_{limit.kind}_{limit.cost_name}" for place, limit in listed]
        """The section of each limit of a list."""
        self.logged: set[str] = set()
        """The keys of `env.log` that the environment has given."""
        self._open_window()

    def begin(self, settings: dict[str, Any], folder: str) -> None:
        """Log the hyperparameters, with paths from `folder`, and the layout of the charts."""
        values = {
            key: value if isinstance(value, int | float) else str(value).removeprefix(folder + sep)
            for key, value in settings.items()
        }
        self.log.add(hparams_pb(values), 0)
        charts = {
            name: ["Multiline", [f"^{re.escape(name)}/(value|limit)$"]] for name in self.names
        }
        self.log.add(custom_scalars(LAYOUT | ({"limits": charts} if charts else {})), 0)

    def add(self, step: Step) -> None:
        """Take in an iteration."""
        outcomes = step.outcomes
        if self.episodes < self.enough:
            self.sample.append(outcomes)
        self.iterations += 1
        self.episodes += outcomes.count
        self.steps += outcomes.steps
        self.entropy += step.entropy
        self.norm += step.gradient_norm
        if self.iterations >= self.window:
            self.flush()

    def flush(self) -> None:
        """Log the open window, unless it is empty."""
        if not self.iterations:
            return
        trainer, algorithm, work = self.trainer, self.trainer.algorithm, self.trainer.work
        sample, seconds = Outcomes.pool(self.sample), max(time.monotonic() - self.opened, 1e-9)
        batch, headline = self.episodes / self.iterations, trainer.risk.headline
        risk, first = sample.column(headline.column), algorithm.lagrangian.tracked[0]
        values = {
            "cost/mean": sample.mean_cost,
            "risk/mean": risk.mean_risk,
            "risk/var": risk.var(trainer.risk.alpha),
            "risk/cvar": risk.cvar(trainer.risk.alpha),
            "risk/limit": trainer.risk.limit,
            "estimates/xi": first.var.xi,
            "estimates/psi": first.cvar.psi,
            "estimates/lambda": first.multiplier.value,
            "policy/entropy": self.entropy / self.iterations,
            "gradient_norm/total": self.norm / self.iterations,
            "batch/size": batch,
            "batch/effective_sample_size": batch * sample.effective_count / sample.count,
            "batch/episode_length": self.steps / self.episodes,
            "throughput/steps_per_second": self.steps / seconds,
            "throughput/episodes_per_second": self.episodes / seconds,
            "work/episodes": work.episodes,
            "work/steps": work.steps,
            "work/capped_episodes": work.capped,
        }
        for name, constraint in zip(self.names, algorithm.constraints, strict=False):
            limit = constraint.limit
            values |= {
                f"{name}/value": limit.measure(sample),
                f"{name}/limit": limit.limit,
                f"{name}/xi": constraint.var.xi if limit.has_threshold else None,
                f"{name}/psi": constraint.cvar.psi,
                f"{name}/lambda": constraint.multiplier.value,
            }
        timescales = dict(algorithm.clock.timescales)
        if algorithm.shift is not None:
            timescales |= algorithm.shift.timescales
            values["importance/variance_ratio"] = algorithm.shift.gain
        values |= {f"step_size/{name}": scale.step_size for name, scale in timescales.items()}
        values |= self.info_means()
        detailed = self.windows % DETAIL_EVERY == 0
        self._write(values | (self._gradients() if detailed else {}), risk if detailed else None)
        self.latest = {tag: value for tag, value in values.items() if value is not None}
        self.windows += 1
        self._open_window()

    def info_means(self) -> dict[str, float]:
        """The mean sum of each of `env.log`, over this process's episodes since the last call."""
        sampler = self.trainer.sampler
        sums, episodes = sampler.take_logged() if isinstance(sampler, GymSampler) else ({}, 0)
        self.logged.update(sums)
        return {f"info/{key}": total / episodes for key, total in sums.items() if episodes}

    def end(self, result: dict[str, Any]) -> None:
        """Log the verdict's figures, which the table of hyperparameters shows beside them."""
        names = ("expected_cost", "var", "cvar", "cvar_upper")
        values = {f"result/{name}": result[name] for name in names}
        self._write(values | {"result/met": result["verdict"] == "met"})
        if isinstance(sampler := self.trainer.sampler, GymSampler):
            self.info_means()
            for key in (key for key in sampler.source.log if key not in self.logged):
                warnings.warn(f"env.log: {sampler.name} never gave info[{key!r}].", stacklevel=1)

    def _open_window(self) -> None:
        done = self.trainer.work.iterations
        self.window = max(min(1 + done // 10, self.trainer.algorithm.block // 4), done // 100, 1)
        self.sample: list[Outcomes] = []
        self.iterations = self.episodes = self.steps = 0
        self.entropy = self.norm = 0.0
        self.opened = time.monotonic()

    def _gradients(self) -> dict[str, float]:
        named = list(self.trainer.algorithm.policy.network.named_parameters())[:MOST_PARAMETERS]
        return {
            f"gradient_norm/{name}": parameter.grad.norm().item()
            for name, parameter in named
            if parameter.grad is not None
        }

    def _write(self, values: dict[str, Any], sample: Outcomes | None = None) -> None:
        summary = Summary()
        for tag, value in values.items():
            if value is not None:
                summary.value.add(tag=tag, simple_value=float(value))
        if sample is not None:
            summary.value.add(tag="risk/distribution", histo=_histogram(sample))
        self.log.add(summary, self.trainer.work.iterations)


def _histogram(sample: Outcomes) -> Any:
    values, weights = sample.values, sample.weights
    edges = np.linspace(values[0], values[-1], BINS + 1)[1:]
    counts = np.bincount(np.searchsorted(edges, values).clip(max=BINS - 1), weights, BINS)
    return HistogramProto(
        min=values[0],
        max=values[-1],
        num=sample.mass,
        sum=(weights * values).sum(),
        sum_squares=(weights * values**2).sum(),
        bucket_limit=edges.tolist(),
        bucket=counts.tolist(),
    )
