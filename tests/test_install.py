"""The main job runs from each kind of install.

Each install goes into a new virtual environment that borrows this one's third-party packages.
Nothing is downloaded.
"""

import ast
import json
import os
import shutil
import site
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from cvar_torch import __version__

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SMALL_RUN = ["env=two_roads", "budget.episodes=20000"]
# Compiling takes most of a first run. The editable install and the read-only wheel do compile.
INTERPRETED = {"NUMBA_DISABLE_JIT": "1"}
OFFLINE = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"]
# Root ignores permission bits until it gives up this capability.
UNPRIVILEGED = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"]


def run(*command, cwd, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHONPATH", "GIT_", "NUMBA"))}
    done = subprocess.run(
        command, cwd=cwd, env=env | variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


class Installation:
    def __init__(self, folder):
        venv.create(folder / "venv", symlinks=True)
        self.python = folder / "venv/bin/python"
        self.packages = next(folder.glob("venv/lib/python*/site-packages"))
        # Folders that a .pth file names are not searched for others, so no editable install leaks.
        (self.packages / "zz_borrowed.pth").write_text("\n".join(site.getsitepackages()))
        self.elsewhere = folder / "elsewhere"
        self.elsewhere.mkdir()

    def pip(self, *arguments, cwd=None):
        command = self.python, "-m", "pip", "install", *OFFLINE, "--ignore-installed"
        run(*command, "--no-compile", *arguments, cwd=cwd or self.elsewhere)

    def homes(self, cwd, before=()):
        """The folders of the package and of its configs, as seen from `cwd`."""
        code = "import cvar_torch.cli.location as m; print(m.__file__, m.config_dir(), sep='\\n')"
        module, configs = map(Path, run(*before, self.python, "-c", code, cwd=cwd).splitlines())
        return module.parents[1], configs

    def train(self, cwd, before=(), **variables):
        run(*before, self.python, "-m", "cvar_torch.train", *SMALL_RUN, cwd=cwd, **variables)
        (path,) = cwd.glob("outputs/*/result.json")
        result = json.loads(path.read_text())
        assert 0 < result["episodes"] <= 20_000
        assert (path.parent / "policy.csv").is_file()
        assert json.loads((path.parent / "run.json").read_text())["version"] == __version__
        return result


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A repository of the files that a build reads, as they are now."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("cvar_torch", "conf"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "LICENSE", ".gitignore", PROJECT.get("readme", "LICENSE")):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture
def checkout(source, tmp_path):
    return Path(shutil.copytree(source, tmp_path / "checkout"))


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "pip", "wheel", *OFFLINE, source, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.mark.slow
def test_the_wheel_holds_every_file_of_the_package_and_of_conf(source, wheel):
    def files(name):
        return [path.relative_to(source) for path in (source / name).rglob("*") if path.is_file()]

    wanted = {*files("cvar_torch"), *("cvar_torch" / path for path in files("conf"))}
    names = zipfile.ZipFile(wheel).namelist()
    assert {Path(name) for name in names if ".dist-info/" not in name} == wanted
    assert {"cvar_torch/py.typed", "cvar_torch/envs/tables/routing.csv"} <= set(names)
    assert wheel.name.startswith(f"cvar_torch-{__version__}-")
    assert any(name.endswith("licenses/LICENSE") for name in names)


@pytest.mark.slow
def test_an_editable_install_reads_the_live_configs(checkout, tmp_path):
    installed = Installation(tmp_path)
    installed.pip("--editable", checkout)
    config = checkout / "conf/train.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 875"))
    assert installed.homes(installed.elsewhere) == (checkout / "cvar_torch", checkout / "conf")
    assert installed.train(installed.elsewhere)["seed"] == 875


@pytest.mark.slow
def test_a_git_url_runs_from_another_folder(checkout, tmp_path):
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    git = "git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "Test"]):
        run(*git, *command, cwd=checkout)
    installed = Installation(tmp_path)
    installed.pip(f"git+{checkout.as_uri()}")
    shutil.rmtree(checkout)
    package = installed.packages / "cvar_torch"
    assert installed.homes(installed.elsewhere) == (package, package / "conf")
    installed.train(installed.elsewhere, **INTERPRETED)


@pytest.mark.slow
def test_a_plain_install_runs_inside_the_checkout_that_hides_it(checkout, tmp_path):
    installed = Installation(tmp_path)
    installed.pip(".", cwd=checkout)
    assert (installed.packages / "cvar_torch/conf/train.yaml").is_file()
    assert installed.homes(checkout) == (checkout / "cvar_torch", checkout / "conf")
    installed.train(checkout, **INTERPRETED)


@pytest.mark.slow
def test_a_read_only_wheel_runs_from_another_folder_with_nowhere_to_cache(wheel, tmp_path):
    before = UNPRIVILEGED if os.geteuid() == 0 else []
    if before and (not shutil.which(before[0]) or subprocess.run([*before, "true"]).returncode):
        pytest.skip("root cannot give up its right to write here")
    installed = Installation(tmp_path)
    installed.pip(wheel)
    package, home = installed.packages / "cvar_torch", tmp_path / "home"
    home.mkdir()
    run("chmod", "-R", "a-w", package, home, cwd=tmp_path)
    try:
        assert installed.homes(installed.elsewhere, before) == (package, package / "conf")
        installed.train(installed.elsewhere, before, HOME=str(home), XDG_CACHE_HOME=str(home))
    finally:
        run("chmod", "-R", "u+w", package, home, cwd=tmp_path)
    assert not [*package.rglob("__pycache__"), *home.iterdir()]


def test_every_package_that_the_source_imports_is_declared():
    lines = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["onnx"]
    declared = {canonicalize_name(Requirement(line).name) for line in lines}
    imported = set()
    for path in (ROOT / "cvar_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.split(".")[0])
    homes = packages_distributions()
    undeclared = {
        name
        for name in imported - sys.stdlib_module_names - {"cvar_torch"}
        if not declared & set(map(canonicalize_name, homes.get(name, [name])))
    }
    assert undeclared == set()


def test_every_requirement_has_a_pin_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines if not line.startswith("#")]
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            if requirement.name != PROJECT["name"]:
                assert pins[canonicalize_name(requirement.name)] in requirement.specifier
