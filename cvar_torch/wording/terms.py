"""The cost as its users speak of it: a portfolio's is minus its return."""

from typing import Any, NamedTuple


class Objective(NamedTuple):
    """A name for the cost, or for minus the cost, and the sign that follows its figures."""

    noun: str = "cost"
    mark: str = ""

    @staticmethod
    def of(review: dict[str, Any] | None) -> "Objective":
        """That which a review names."""
        return Objective(*((review or {}).get("gain") or ()))

    @property
    def sign(self) -> int:
        """What a cost is multiplied by to be shown."""
        return 1 if self.noun == "cost" else -1

    @property
    def name(self) -> str:
        """Its mean's name."""
        return f"expected {self.noun}"

    @property
    def best(self) -> str:
        """What training seeks."""
        return f"the {'least' if self.sign > 0 else 'greatest'} {self.name}"
