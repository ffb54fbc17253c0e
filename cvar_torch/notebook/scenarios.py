"""`evaluate_policy` over several scenarios."""

from collections.abc import Callable
from typing import Any

from cvar_torch.errors import InputError
from cvar_torch.limits import Risk
from cvar_torch.notebook.results import Evaluation, parts_of
from cvar_torch.scenarios.combining import together
from cvar_torch.scenarios.parsing import environment_in, naming, parse_scenarios


def evaluate_in_each(
    evaluate: Callable[..., Evaluation], arguments: dict[str, Any], risk: Risk
) -> Evaluation:
    """Call `evaluate` with these arguments once for each of their scenarios, on the same seed."""
    scenarios, earlier = parse_scenarios(arguments["scenarios"]), arguments["go_on"]
    envs = {name: environment_in(arguments["env"], own) for name, own in scenarios.items()}
    if earlier is not None and not earlier.scenarios:
        raise InputError("go_on must be an earlier assessment that had scenarios too.")
    each = {}
    for name, env in envs.items():
        own = {"env": env, "scenarios": None, "go_on": earlier and earlier.scenarios.get(name)}
        with naming(name):
            each[name] = evaluate(**arguments | own)
    parts = {name: (own, own.comparison, own.record) for name, own in each.items()}
    found, beside, record = together(parts, risk)
    return Evaluation(**parts_of(found), comparison=beside, record=record, simulated=True)
