"""Each release's modules, names and config keys still exist. Never adapt this to later code."""

import json
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import cvar_torch

SURFACES = {
    name: json.loads(Path(__file__).with_name(f"{name}.json").read_text())
    for name in ("surface", "surface_2", "surface_3")
}
NEWEST = max(SURFACES)
COMMANDS = [
    pytest.param(name, command, marks=[pytest.mark.slow] * (name != NEWEST and command == "train"))
    for name in SURFACES
    for command in SURFACES[name]["commands"]
]


@pytest.mark.parametrize("release", SURFACES)
def test_every_module_and_name_is_importable(release):
    for module in SURFACES[release]["modules"]:
        import_module(module)
    for name in SURFACES[release]["names"]:
        pkgutil.resolve_name(name)


@pytest.mark.parametrize(("release", "command"), COMMANDS)
def test_every_option_and_key_is_accepted(release, command):
    missing, folder = object(), Path(cvar_torch.__file__).parents[1] / "conf"
    with initialize_config_dir(str(folder), version_base=None):
        for choices, keys in SURFACES[release]["commands"][command].items():
            config = compose(command, choices.split())
            lost = [k for k in keys if OmegaConf.select(config, k, default=missing) is missing]
            assert not lost, choices
