"""How large a problem the exact solver takes."""

from dataclasses import dataclass

from cvar_torch.errors import TooLargeError


@dataclass(frozen=True)
class Sizes:
    """Bounds on the table once its states are paired with the risk cost spent."""

    nodes: int = 1_000_000
    rows: int = 5_000_000
    depth: int = 50_000
    thresholds: int = 200_000
    policy_entries: int = 30_000_000
    tangle: int = 200_000
    work: int = 20_000_000_000

    def check(self, name: str, count: float) -> None:
        """Refuse a `count` above the limit called `name`."""
        if count > getattr(self, name):
            raise TooLargeError(
                f"Too large to solve exactly: more than {getattr(self, name):,} {_MEANING[name]}. "
                "Round the risk costs to a coarser step, or estimate by sampling."
            )


_MEANING = {
    "nodes": "(state, spent) pairs",
    "rows": "outcomes of (state, spent) pairs",
    "depth": "steps to the furthest (state, spent) pair",
    "thresholds": "candidate values of VaR",
    "policy_entries": "(state, spent, action) entries in the policy",
    "tangle": "states that can all reach one another",
    "work": "visits to outcomes in the search over several limits",
}

STATED = Sizes()
QUICK = Sizes(
    nodes=40_000,
    rows=300_000,
    depth=1_000,
    thresholds=5_000,
    policy_entries=5_000_000,
    tangle=2_000,
    work=300_000_000,
)
