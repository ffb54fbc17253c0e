"""Short messages for errors that are the user's to mend."""

import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches

from hydra.errors import HydraException, InstantiationException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cvar_torch.errors import CvarTorchError


def unknown_setting(prefix: str, name: str, known: Iterable[str]) -> str:
    """The message for a key that does not exist under `prefix`, which is like `risk.` or empty."""
    names = sorted(str(key) for key in known if not str(key).startswith("_") and key != "hydra")
    guess = "".join(f" Did you mean {prefix}{key}?" for key in get_close_matches(name, names, 1))
    owner = f" of {prefix.rstrip('.')}" if prefix else ""
    listing = f"The settings{owner} are {', '.join(names)}." if names else "This option has none."
    return f"Unknown setting {prefix}{name}.{guess} {listing}"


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
    missing = re.search(r"Could not find '(.+)/(.+)'", text)
    if isinstance(error, MissingConfigException) and missing and error.options:
        return f"{missing[1]} must be one of {', '.join(error.options)}, not {missing[2]!r}."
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
