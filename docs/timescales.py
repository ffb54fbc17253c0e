"""Run the paper's two algorithms on `routing`, and draw their four timescales for paper.md.

python -m docs.timescales [KEY=VALUE ...]

Any settings go to both runs.
"""

import sys
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from matplotlib.figure import Figure

import cvar_torch
from cvar_torch import train

PICTURE = Path(__file__).parent / "images" / "timescales.png"
EXPERIMENTS = {"paper_sa": "PG-CVaR-SA", "paper_mb": "PG-CVaR-mB"}
ROWS = (
    ("xi", "zeta1", "VaR estimate\n$\\xi$", "#0072b2"),
    ("psi", "zeta2", "CVaR estimate\n$\\psi$", "#009e73"),
    ("theta", "gamma", "Policy\n$\\|\\theta_n - \\theta_1\\|$", "#d55e00"),
    ("lambda", "beta", "Multiplier\n$\\lambda$", "#7b3294"),
)
"""Each variable, with its step size, its label and its colour."""
POINTS = 2000


class Recorder(cvar_torch.Monitor):
    """Keeps the four variables and their step sizes, at about `POINTS` iterations."""

    def __init__(self):
        self.curves, self.first_theta = defaultdict(list), None
        Recorder.latest = self  # The command builds its own monitor.

    def step(self, trainer, step):
        algorithm, iteration = trainer.algorithm, trainer.work.iterations
        if (iteration - 1) % max(trainer.budget.iterations // POINTS, 1):
            return
        (constraint,) = algorithm.constraints
        theta = torch.nn.utils.parameters_to_vector(algorithm.policy.parameters()).detach()
        if self.first_theta is None:
            self.first_theta = theta
        values = {
            "iteration": iteration,
            "xi": constraint.var.xi,
            "psi": constraint.cvar.psi,
            "theta": (theta - self.first_theta).norm().item(),
            "lambda": constraint.multiplier.value,
            "limit": constraint.limit.bound,
        }
        values |= {name: algorithm.clock.size(name) for _, name, *_ in ROWS}
        for name, value in values.items():
            self.curves[name].append(value)


def record(experiment, settings):
    with TemporaryDirectory() as folder:
        monitor = f"monitor._target_={__name__}.Recorder"
        train.main([f"experiment={experiment}", monitor, f"hydra.run.dir={folder}/run", *settings])
    return Recorder.latest.curves


def draw(runs, path):
    figure = Figure(figsize=(10, 9), layout="constrained")
    axes = figure.subplots(len(ROWS) + 1, len(runs), sharex="col")
    for (title, curves), (*panels, sizes) in zip(runs.items(), axes.T, strict=True):
        iterations = curves["iteration"]
        for panel, (name, size, label, colour) in zip(panels, ROWS, strict=True):
            panel.plot(iterations, curves[name], color=colour, linewidth=1)
            panel.set_ylabel(label)
            if any(curves[size]):
                sizes.semilogy(iterations, curves[size], color=colour, label=size)
        panels[0].set_title(title)
        limit = curves["limit"][0]
        panels[1].axhline(limit, color="grey", linestyle="--")
        panels[1].annotate("limit K", (1, limit), (0, 4), textcoords="offset points", color="grey")
        sizes.set(xlabel="Iteration n", ylabel="Step sizes")
        sizes.legend(ncols=len(ROWS), frameon=False, loc="upper right", columnspacing=1)
        sizes.set_ylim(top=3 * sizes.get_ylim()[1])
        sizes.locator_params(axis="x", nbins=5)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
    figure.align_ylabels()
    figure.savefig(path, dpi=100)


def main(settings, path=PICTURE):
    runs = {title: record(experiment, settings) for experiment, title in EXPERIMENTS.items()}
    draw(runs, path)
    return runs


if __name__ == "__main__":
    main(sys.argv[1:])
