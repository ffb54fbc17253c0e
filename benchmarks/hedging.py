"""Hedging a short call: `pathwise` against the Black-Scholes delta and against pfhedge.

Run as `python -m benchmarks.hedging [ours] [pfhedge]`. pfhedge 0.23 installs beside this package
with `pip install --no-deps pfhedge tqdm`. Every hedge is judged on the same paths of one simulator.
"""

import argparse
import time

import torch

from cvar_torch import train_policy
from cvar_torch.applications.episodes import Actor, acting, sample
from examples.deep_hedging import ShortCall

ALPHA, JUDGING = 0.9, 200_000
VOLATILITY, STEP, FEE = 0.2, 1 / 250, 1e-4
MARKET = ShortCall(volatility=VOLATILITY, years_a_step=STEP, fee=FEE)


def judged(actor: Actor) -> float:
    """The mean of the worst 10% of the loss."""
    with torch.no_grad():
        return sample(MARKET, actor, JUDGING, seed=1).outcomes().cvar(ALPHA)


def delta(observation: torch.Tensor, spent: torch.Tensor, t: int) -> torch.Tensor:
    """The Black-Scholes hedge."""
    deviation = VOLATILITY * ((MARKET.horizon - t) * STEP) ** 0.5
    return torch.special.ndtr(observation[:, :1] / deviation + deviation / 2)


def ours(options: argparse.Namespace) -> None:
    """Default settings. The time includes selection and the verdict."""
    for seed in range(options.seeds):
        began = time.process_time()
        result = train_policy(MARKET, ALPHA, risk="least", algorithm="pathwise", seed=seed)
        seconds = time.process_time() - began
        print(
            f"pathwise, seed {seed}: {judged(acting(result.policy)):.5f} in {seconds:.1f} CPU s "
            f"and {result.work.steps:,} steps",
            flush=True,
        )


def theirs(options: argparse.Namespace) -> None:
    """pfhedge's own network and inputs at each learning rate, without its validation passes."""
    from pfhedge.instruments import BrownianStock, EuropeanOption
    from pfhedge.nn import ExpectedShortfall, Hedger, MultiLayerPerceptron

    stock = BrownianStock(sigma=VOLATILITY, cost=FEE, dt=STEP)
    option = EuropeanOption(stock, maturity=MARKET.horizon * STEP)
    inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
    for rate in options.rates:
        torch.manual_seed(0)
        model = MultiLayerPerceptron(len(inputs))
        hedger = Hedger(model, inputs, ExpectedShortfall(1 - ALPHA))
        optimizer = torch.optim.Adam(model.parameters(), rate)

        def actor(seen: torch.Tensor, spent: torch.Tensor, t: int, model=model) -> torch.Tensor:
            fixed = torch.tensor([(MARKET.horizon - t) * STEP, VOLATILITY]).expand(len(seen), 2)
            return model(torch.cat([seen[:, :1], fixed, seen[:, 1:]], dim=1))

        seconds, quarter = 0.0, options.epochs // 4
        for done in range(quarter, options.epochs + 1, quarter):
            began = time.process_time()
            hedger.fit(
                option,
                n_epochs=quarter,
                n_paths=options.paths,
                optimizer=optimizer,
                verbose=False,
                validation=False,
            )
            seconds += time.process_time() - began
            print(
                f"pfhedge, rate {rate:g}, {done} epochs of {options.paths:,} paths: "
                f"{judged(actor):.5f} in {seconds:.1f} CPU s",
                flush=True,
            )


def main() -> None:
    """Run the hedgers that are named, or both."""
    runs = {"ours": ours, "pfhedge": theirs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(runs)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rates", type=float, nargs="+", default=[0.003, 0.01, 0.03])
    parser.add_argument("--epochs", type=int, default=1600)
    parser.add_argument("--paths", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.names) - set(runs):
        parser.error(f"unknown name {min(unknown)}")
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # The first optimiser imports much, on nobody's time.
    print(f"Black-Scholes delta: {judged(delta):.5f}", flush=True)
    for name in options.names or runs:
        runs[name](options)


if __name__ == "__main__":
    main()
