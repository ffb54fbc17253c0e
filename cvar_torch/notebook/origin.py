"""What a result needs to become a run's folder."""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from cvar_torch.limits import Risk
from cvar_torch.notebook.watching import History
from cvar_torch.rules import Rule

USERS = ("env", "rule")


@dataclass
class Origin:
    """The problem, the settings and the curves."""

    env: Any
    risk: Risk
    settings: dict[str, Any]
    history: History
    rule: Rule | None = None
    """The one that the policy was compared with."""

    def __getstate__(self) -> dict[str, Any]:
        """A result can be sent to another process even if its environment or its rule cannot."""
        import cloudpickle

        packed = dict.fromkeys(USERS, pickle.dumps(None))
        for name in USERS:
            with suppress(Exception):
                packed[name] = cloudpickle.dumps(getattr(self, name))
        return vars(self) | packed

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | {k: pickle.loads(state[k]) for k in USERS if k in state})
