"""What the tests of the readers share."""

import re
import shlex
from pathlib import Path

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from cvar_torch.cli.overrides import rewrite
from cvar_torch.errors import InputError

FILES = Path(__file__).parent / "files"
PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "public"


def save(folder, header, rows=(), name="data.csv"):
    (path := folder / name).write_text("\n".join([header, *rows]) + "\n", encoding="utf-8")
    return path


def advice(read, option):
    """The first value that a refusal suggests for an option, as a shell and Hydra would pass it."""
    with pytest.raises(InputError) as refusal:
        read()
    message = str(refusal.value).replace("env.column=NAME", "")
    found = re.search(rf"""(["'])env\.{option}=.*?\1|env\.{option}=\S*[^\s.,;]""", message)
    assert found, message
    typed = rewrite(shlex.split(found[0]), "evaluate")
    return OverridesParser.create().parse_overrides(typed)[0].value()
