"""A rule's parameters: which it has, and the same rule with other values for them."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from typing import Any

from cvar_torch.errors import InputError
from cvar_torch.rules.arguments import bound_names
from cvar_torch.rules.rule import Rule, RuleError, resolved

REQUIRED = inspect.Parameter.empty
NAMED = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)


class Family:
    """A function with keyword arguments, or a class whose instances are rules."""

    def __init__(self, given: Any, key: str = "rule", asked: Any = None) -> None:
        """`asked` is the user's `parameters`, whose names need no default in a function."""
        self.key, (self.name, given) = key, resolved(given, key)
        self.batched = getattr(given, "batched", False) is True
        self.source: Any = given.source if isinstance(given, Rule) else given
        owner: Any = self.source.__self__ if inspect.ismethod(self.source) else self.source
        self.method = None if owner is self.source else self.source.__name__
        self.instance: Any = None
        """The object that was given, if it is one that has to be made anew for other values."""
        if not (inspect.isfunction(owner) or inspect.isclass(owner) or isinstance(owner, partial)):
            self.instance, owner = owner, type(owner)
        self.maker: Any = owner
        self.is_class = inspect.isclass(getattr(owner, "func", owner))
        self.defaults = self._defaults(set(asked) if isinstance(asked, Mapping) else set())
        """Each parameter's value in the rule as it was given, or `REQUIRED`."""

    def check(self, names: Any) -> None:
        """Refuse a name that is no parameter."""
        for name in (name for name in names if name not in self.defaults):
            near = get_close_matches(str(name), list(self.defaults), 1)
            has = f"Its parameters are {', '.join(self.defaults)}." if self.defaults else (
                "It has none: give it keyword arguments with defaults."
            )  # fmt: skip
            guess = "".join(f" Did you mean {each}?" for each in near)
            raise InputError(f"{self.name} has no parameter {name}.{guess} {has}")

    def fixed(self, values: Any) -> Rule:
        """The rule with the user's `parameters`, none of which may be a range."""
        if not isinstance(values, Mapping):
            raise InputError(
                f"parameters must give values by name, as in {{level:22}}, not {values!r}."
            )
        self.check(values)
        for name in filter(lambda name: self.is_range(name, values[name]), values):
            raise InputError(
                f"parameters.{name} is a range, where one value is needed. To search it, use "
                "python -m cvar_torch.tune."
            )
        return self.rule(values)

    def is_range(self, name: str, value: Any) -> bool:
        """Whether a pair is given for a parameter that is no sequence itself."""
        pair = isinstance(value, list | tuple) and len(value) == 2
        return pair and not isinstance(self.defaults.get(name), list | tuple)

    def own(self, values: Mapping[str, Any]) -> Any:
        """The user's own function or object, with these values."""
        if not self.is_class:
            made: Any = partial(self.maker, **values)
        elif self.instance is not None and not values:
            made = self.instance
        else:
            held = self.defaults if self.instance is not None else {}
            made = self.maker(**{**held, **values})
        return made if self.method is None else getattr(made, self.method)

    def rule(self, values: Mapping[str, Any]) -> Rule:
        """`own`, as the samplers run it."""
        try:
            own = self.own(values)
        except Exception as error:
            raise RuleError(
                f"The rule {self.name} raised {type(error).__name__} while it was being made "
                f"with {shown(values) or 'its defaults'}: {error}"
            ) from error
        rule = Rule.of(own, self.key, self.name)
        return replace(rule, batched=rule.batched or self.batched, values=dict(values))

    def _defaults(self, asked: set[str]) -> dict[str, Any]:
        try:
            signature = inspect.signature(self.maker)
        except (TypeError, ValueError):
            return {}
        named = {x.name: x.default for x in signature.parameters.values() if x.kind in NAMED}
        if self.instance is not None:
            if lost := [name for name in named if not hasattr(self.instance, name)]:
                raise InputError(
                    f"{self.name} is an instance that has no attribute {lost[0]}, so it cannot be "
                    f"made anew with other parameters. Give its class, {self.maker.__name__}."
                )
            return {name: getattr(self.instance, name) for name in named}
        if self.is_class:
            return named
        settable = {name: None for name in list(named)[1:] if name in asked}
        taken = bound_names(partial(self.maker, **settable), self.name)
        return {name: default for name, default in named.items() if name not in taken}


def shown(values: Mapping[str, Any]) -> str:
    """As keyword arguments."""
    return ", ".join(f"{name}={value!r}" for name, value in values.items())
