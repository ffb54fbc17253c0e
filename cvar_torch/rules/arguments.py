"""Which of a rule's parameters get the observation, `spent`, the step and the mask."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter
from itertools import takewhile
from typing import Any

from cvar_torch.errors import InputError

ARGUMENTS = ("observation", "spent", "step")
MASKS = ("mask", "action_mask", "action_masks")
SHORT_NAMES = {"spent": ("s", "c", "cost"), "step": ("t", "time", "steps", "timestep")}
"""These count too in the argument's own place, if their default is 0 or None."""
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class ByName:
    """Calls a function with just the arguments that it asks for."""

    function: Callable[..., Any]
    positional: tuple[tuple[str | None, Any], ...]
    """For each place, the argument that goes there, or else None and the default."""
    keywords: dict[str, str]

    @property
    def leading(self) -> int | None:
        """If it takes just the first few of `ARGUMENTS` in their order, how many."""
        roles = tuple(role for role, _ in self.positional)
        return len(roles) if roles == ARGUMENTS[: len(roles)] and not self.keywords else None

    def __call__(self, observation: Any, spent: Any, step: Any, mask: Any = None) -> Any:
        given = {"observation": observation, "spent": spent, "step": step, "mask": mask}
        places = [default if role is None else given[role] for role, default in self.positional]
        return self.function(*places, **{name: given[role] for name, role in self.keywords.items()})


def bind(function: Callable[..., Any], name: str) -> ByName:
    """Bind by name, then fill the parameters that have no default in order."""
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):
        return ByName(function, tuple((role, None) for role in ARGUMENTS), {})
    parameters = list(signature.parameters.values())
    places = [each for each in parameters if each.kind in POSITIONAL]
    named = [each for each in parameters if each.kind in (*POSITIONAL, Parameter.KEYWORD_ONLY)]
    fixed = getattr(function, "keywords", None) or ()  # Those of a `functools.partial`.
    roles = {each.name: role for each in named if each.name not in fixed and (role := _role(each))}
    if "observation" not in roles.values() and places:
        unnamed = (each for each in places if each.name not in roles and _required(each))
        first = places[0] if places[0].name not in roles else next(unnamed, places[0])
        roles[first.name] = "observation"
    left = [role for role in ARGUMENTS if role not in roles.values()]
    for place, parameter in enumerate(places):
        if parameter.name in roles or not left:
            continue
        if _required(parameter):
            roles[parameter.name] = left.pop(0)
        elif place < len(ARGUMENTS) and ARGUMENTS[place] in left and _blank(parameter):
            usual = ARGUMENTS[place]
            if parameter.name in SHORT_NAMES.get(usual, ()):
                roles[parameter.name] = left.pop(left.index(usual))
            else:
                warnings.warn(
                    f"The rule {name} keeps its default {parameter}. If that parameter stands for "
                    f"{usual}, name it {usual}. If not, put it after a * in the signature.",
                    stacklevel=2,
                )
    more = left if _takes_more(parameters, roles) else []
    lacking = any(_required(each) and each.name not in roles for each in named)
    if lacking or "observation" not in (*roles.values(), *more):
        raise InputError(
            f"The rule {name} takes {signature}, but is called with (observation, spent, step). "
            "It may leave out the last two, and its other parameters need defaults."
        )
    leading = list(takewhile(lambda each: more or roles.get(each.name) in ARGUMENTS, places))
    leading += [each for each in places[len(leading) :] if each.kind == each.POSITIONAL_ONLY]
    in_order = [(roles.pop(each.name, None), each.default) for each in leading]
    return ByName(function, (*in_order, *((role, None) for role in more)), roles)


def bound_names(function: Callable[..., Any], name: str) -> set[str]:
    """The parameters that get an argument at each step."""
    with warnings.catch_warnings(action="ignore"):  # Binding it to run warns.
        found = bind(function, name)
    leading = zip(inspect.signature(function).parameters, found.positional, strict=False)
    return {own for own, (role, _) in leading if role is not None} | set(found.keywords)


def _role(parameter: Parameter) -> str | None:
    if parameter.name in MASKS:
        return "mask"
    is_a_size = isinstance(parameter.default, float) and parameter.default % 1
    if parameter.name == "step" and is_a_size:
        return None
    return parameter.name if parameter.name in ARGUMENTS else None


def _required(parameter: Parameter) -> bool:
    return parameter.default is Parameter.empty


def _blank(parameter: Parameter) -> bool:
    """Whether the default is one that `spent` or the step might have."""
    default = parameter.default
    return default is None or (type(default) in (int, float) and default == 0)


def _takes_more(parameters: list[Parameter], roles: dict[str, str]) -> bool:
    """Whether `*args` follows parameters that are all bound."""
    open_ended = any(each.kind == Parameter.VAR_POSITIONAL for each in parameters)
    return open_ended and all(each.name in roles for each in parameters if each.kind in POSITIONAL)
