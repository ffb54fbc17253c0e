"""Short messages for errors that are the user's to mend."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from difflib import get_close_matches

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cvar_torch.cli import keys
from cvar_torch.errors import CvarTorchError, InputError

NOT_A_NAME = re.compile(r"[-+]?(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|true|false", re.IGNORECASE)


def unknown_setting(prefix: str, name: str, known: Iterable[str]) -> str:
    """The message for a key that does not exist under `prefix`, which is like `risk.` or empty."""
    names = sorted(str(key) for key in known if not str(key).startswith("_") and key != "hydra")
    meant = keys.meant(prefix, name, names)
    guess = f" Did you mean {' or '.join(meant)}?" if meant else ""
    group = prefix.rstrip(".")
    if 0 < len(having := keys.options_with(group, name)) <= keys.MOST_GUESSES:
        guess = f" It belongs to {' and '.join(f'{group}={option}' for option in having)}."
    owner = f" of {prefix.rstrip('.')}" if prefix else ""
    listing = f"The settings{owner} are {', '.join(names)}." if names else "This option has none."
    return f"Unknown setting {prefix}{name}.{guess} {listing}"


def check_option(key: str, value: str) -> None:
    """Refuse a number or a flag in place of a group's option, which Hydra would crash on."""
    if NOT_A_NAME.fullmatch(value.partition(",")[0]) and (options := keys.options(key)):
        advice = keys.NUMBERS.get(key, "").format(value)
        raise InputError(
            f"{key} must be one of {', '.join(options)}, not {value}. {advice}".strip()
        )


def _unknown_option(group: str, name: str, options: Sequence[str]) -> str:
    near = [option for option in options if name.lower() in option]
    meant = [f"{group}={option}" for option in near or get_close_matches(name, options, 1)]
    if group == "env" and re.search(r"-v\d+$|\.\w+$|:", name):
        is_id, is_file = re.search(r"-v\d+$", name), os.path.isfile(name) or name.endswith(".csv")
        meant = [f"env.{'id' if is_id else 'path' if is_file else '_target_'}={name}"]
    guess = f" Did you mean {' or '.join(meant)}?" if meant else ""
    return f"{group} must be one of {', '.join(options)}, not {name!r}.{guess}"


def explain(error: BaseException) -> str | None:
    """What to print in place of a traceback; None for a bug, which needs one."""
    chain = list(_causes(error))
    if isinstance(error, CvarTorchError):
        return str(error)
    if isinstance(error, HydraException | OmegaConfBaseException):
        ours = next((cause for cause in chain if isinstance(cause, CvarTorchError)), None)
        return str(ours) if ours else _from_hydra(error, chain)
    if isinstance(error, YAMLError):
        return f"A config file is not valid YAML: {' '.join(str(error).split())}"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Use a smaller network or batch."
    return None


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _from_hydra(error: BaseException, chain: list[BaseException]) -> str:
    text = str(error)
    if isinstance(error, InstantiationException):
        return f"{text.splitlines()[0].rstrip(':')}: {type(chain[-1]).__name__}: {chain[-1]}"
    missing = re.search(r"Could not find '(hydra/\w+|\w+)/(.+)'", text)
    if isinstance(error, MissingConfigException) and missing and error.options:
        return _unknown_option(missing[1], missing[2], error.options)
    if text.startswith("Could not override"):
        cause = chain[-1]
        holder = getattr(cause, "parent_node", None)
        if isinstance(cause, OmegaConfBaseException) and isinstance(holder, DictConfig):
            prefix = str(cause.full_key).removesuffix(str(cause.key))
            message = unknown_setting(prefix, str(cause.key), map(str, holder))
            if "_target_" in holder and holder["_target_"] is None:
                group = prefix.rstrip(".")
                message += f" Others belong to an option: name it first, with {group}=NAME."
            return message
    text = re.split(r"\n\s*(?:Config search path|See https|full_key:)", text)[0]
    if type(error).__name__ == "OverrideParseException":
        argument = getattr(error, "override", "")
        return f"Cannot read {argument}: {text}. Write key=value, or \"key='odd value'\"."
    return " ".join(text.split())
