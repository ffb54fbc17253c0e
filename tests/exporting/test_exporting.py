"""Exported policies act as ours do, in a process that cannot import this package."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import stats
from torch import nn
from torch.distributions import Beta, Categorical

from cvar_torch import load_policy, save_policy
from cvar_torch.api import make_sampler
from cvar_torch.applications.storage import Storage
from cvar_torch.errors import CvarTorchError, InputError
from cvar_torch.exporting import export_policy, programs
from cvar_torch.exporting.files import ONNX_FILES
from cvar_torch.exporting.manifest import describe
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies import MLP, Gaussian, Levels, Policy, Softmax, Spec
from cvar_torch.seeds import seeded

POINTS, DRAWS = 60, 4000
LEVELS = Levels(-0.2, 0.1, 12)
MENU = {"=home": ["walk", "bus", "taxi"], "Zürich": ["wait"], "<b>": ["taxi", "walk"]}
NESTED = spaces.Dict(
    {
        "position": spaces.Box(1e6, 1e6 + 1, (2, 2), np.float64),
        "gear": spaces.Tuple([spaces.Discrete(3, start=1), spaces.MultiDiscrete([2, 3])]),
        "lights": spaces.MultiBinary(2),
    }
)
VECTOR = spaces.Box(-5.0, 50.0, (3,))
BOUNDS = spaces.Box(np.float32([[0, -np.inf], [2, -3]]), np.float32([[10, np.inf], [np.inf, -1]]))
WHOLE = spaces.Box(0, np.inf, (2,), np.int32)
DOUBLE = spaces.Box(1e6 + 0.1, 1e6 + 0.3, (2,), np.float64)
TWO_SUMS = {"costs": ("delay", "damage"), "more_levels": (Levels(0.0, 0.5, 4),), "discount": 0.9}


class Own(nn.Module):
    """Uses `len`, a validated distribution and dropout, as users do."""

    def __init__(self, spec):
        super().__init__()
        self.layer, self.dropout = nn.Linear(spec.features + 1, spec.actions), nn.Dropout()

    def forward(self, inputs):
        features = torch.cat([inputs.features, torch.ones(len(inputs), 1)], dim=1)
        return Categorical(logits=self.dropout(self.layer(features)))


class OwnBeta(nn.Module):
    def __init__(self, spec):
        super().__init__()
        self.layer = nn.Linear(spec.features, 2 * spec.actions)

    def forward(self, inputs):
        return Beta(*(1 + self.layer(inputs.features).sigmoid()).chunk(2, dim=1))


class Branching(Own):
    def forward(self, inputs):
        logits = super().forward(inputs).logits
        return logits if inputs.spent.sum() > 0 else -logits


class Special(Own):
    def forward(self, inputs):
        return torch.special.zeta(2 + super().forward(inputs).probs, 1.0)


class Counting(Own):
    """Changes with each call, which a trace cannot follow."""

    calls = 0

    def forward(self, inputs):
        Counting.calls += 1
        return super().forward(inputs).logits * Counting.calls


def discrete(observations, actions, **options):
    return Spec(observations, actions, LEVELS, **options)


SMALL_MLP = partial(MLP, hidden=[8, 8])
TABLE = discrete(spaces.Discrete(3), spaces.Discrete(3), menu=MENU)
CASES = {
    "table_softmax": (TABLE, Softmax, 0.2),
    "table_mlp": (TABLE, SMALL_MLP, 0.0),
    "offsets": (
        discrete(spaces.Discrete(5, start=-2), spaces.Discrete(4, start=7), horizon=20),
        Softmax,
        0.0,
    ),
    "linear_blind": (discrete(VECTOR, spaces.Discrete(3), budget_aware=False), Softmax, 0.0),
    "nested": (
        discrete(NESTED, spaces.MultiDiscrete([2, 4, 3], np.int32, start=[0, 5, -1]), horizon=20),
        SMALL_MLP,
        0.3,
    ),
    "gaussian": (discrete(VECTOR, BOUNDS, horizon=20), partial(Gaussian, hidden=[8]), 0.5),
    "two_sums": (replace(TABLE, horizon=20, phases=20, **TWO_SUMS), Softmax, 0.0),
    "whole": (discrete(VECTOR, WHOLE, **TWO_SUMS), partial(Gaussian, hidden=[8]), 0.0),
    "double": (discrete(VECTOR, DOUBLE), partial(Gaussian, hidden=[8]), 0.0),
    "own": (discrete(VECTOR, spaces.Discrete(3)), Own, 0.0),
    "beta": (discrete(VECTOR, spaces.Box(0.0, 4.0, (2,))), OwnBeta, 0.0),
}

# All that this knows of a policy is in its folder.
CONSUMER = """
import gc, json, pathlib, sys
gc.disable()
sys.modules["cvar_torch"] = None
import numpy as np, torch

def flatten(layout, raw):
    if layout["kind"] == "table":
        return layout["states"].index(raw)
    if layout["kind"] == "index":
        return raw
    row = np.zeros(layout["size"])
    for part in layout["parts"]:
        value = raw
        for key in part["path"]:
            value = value[key]
        if "n" in part:
            sizes = np.atleast_1d(part["n"])
            row[part["offset"] + sizes.cumsum() - sizes + np.ravel(value) - part["start"]] = 1
        else:
            row[part["offset"] : part["offset"] + part["size"]] = np.ravel(value)
    return row

torch.manual_seed(0)
batches = {"all": slice(None), "one": [0], "draws": [0] * int(sys.argv[1])}
for folder in map(pathlib.Path, sys.argv[2:]):
    manifest = json.loads((folder / "policy.json").read_text())
    points = json.loads((folder / "points.json").read_text())
    points["observation"] = [flatten(manifest["observation"], o) for o in points["observation"]]
    feed = {i["name"]: np.array(points[i["name"]], i["dtype"]) for i in manifest["inputs"]}
    names = [output["name"] for output in manifest["outputs"]]
    program = torch.export.load(folder / manifest["files"]["torch"]).module()
    runtimes = {"torch": lambda feed: program(*map(torch.from_numpy, feed.values()))}
    if "onnx" in manifest["files"]:
        import onnxruntime
        onnxruntime.set_seed(1)
        session = onnxruntime.InferenceSession(folder / manifest["files"]["onnx"])
        runtimes["onnx"] = lambda feed: dict(zip(names, session.run(names, feed)))
    for runtime, run in runtimes.items():
        for batch, rows in batches.items():
            outputs = run({name: values[rows] for name, values in feed.items()})
            np.savez(folder / f"{runtime}_{batch}.npz", **outputs)
"""


def random_policy(spec, network, sharpness):
    with seeded(0):
        policy = Policy(spec, network)
        for parameter in policy.parameters():
            nn.init.normal_(parameter, std=0.3 if spec.continuous else 0.5)
    policy.sharpness.fill_(sharpness)
    if policy.normaliser is not None:
        space = spec.observation_space
        space.seed(0)
        seen = [spaces.flatten(space, space.sample()) for _ in range(50)]
        policy.normaliser.update(torch.tensor(np.array(seen)))
    return policy


def decision_points(spec):
    """Raw points as an environment gives them, and the same as the policy's own tensors."""
    rng, space = np.random.default_rng(0), spec.observation_space
    space.seed(1)
    raw = [space.sample() for _ in range(POINTS)]
    # Sums of tenths drift to just below a level's edge.
    spent = [sum([0.1] * rng.integers(14)) - rng.choice([0, 0.25]) for _ in raw]
    if len(spec.costs) > 1:
        spent = np.column_stack([spent, rng.uniform(0, 2, POINTS)])
    step = rng.integers(20, size=POINTS)
    mask = None
    if spec.menu:
        mask = np.array([np.arange(3) < len(list(MENU.values())[state]) for state in raw])
    elif not spec.continuous:
        mask = np.array(
            [np.concatenate([rng.permutation(n) != 1 for n in spec.choices]) for _ in raw]
        )
    flat = [o - space.start if spec.states else spaces.flatten(space, o) for o in raw]
    tensors = [torch.tensor(np.array(values)) for values in (flat, spent, step)]
    if spec.states is None:
        tensors[0] = tensors[0].double()
    names = [list(MENU)[state] for state in raw] if spec.menu else raw
    points = {"observation": names, "spent": spent, "step": step, "mask": mask}
    return points, (*tensors, None if mask is None else torch.tensor(mask))


@pytest.fixture(scope="module")
def exports(request, tmp_path_factory):
    """The cases that the selected tests ask for, which one process then runs."""
    root, made = tmp_path_factory.mktemp("exports"), {}
    users = (item for item in request.session.items if "exports" in item.fixturenames)
    for name in dict.fromkeys(item.callspec.params["name"] for item in users):
        policy = random_policy(*CASES[name])
        points, tensors = decision_points(policy.spec)
        exported = export_policy(policy, root / name)
        (root / name / "points.json").write_text(json.dumps(points, default=lambda x: x.tolist()))
        with torch.no_grad():
            made[name] = policy, policy(*tensors), exported
    folders = [root / name for name in made]
    command = [sys.executable, "-I", "-c", CONSUMER, str(DRAWS), *folders]
    subprocess.run(command, check=True, timeout=600, cwd=root)
    return made


def parameters(policy, distribution):
    base = getattr(distribution, "base_dist", distribution)
    if isinstance(base, Categorical):
        return {"probabilities": base.probs}
    if isinstance(base, Beta):
        return {"concentration1": base.concentration1, "concentration0": base.concentration0}
    space = policy.spec.action_space
    if space is WHOLE:
        return {"mean": base.loc, "std": base.scale}
    if space is DOUBLE:
        return {"mean": 1e6 + 0.2 + 0.1 * base.loc.double(), "std": 0.1 * base.scale}
    # BOUNDS: two intervals, the whole line, and a half-line that starts at 2.
    centre, radius = torch.tensor([5.0, 0, 2, -2]), torch.tensor([5.0, 1, 1, 1])
    mean, std = centre + radius * base.loc, radius * base.scale
    return {"mean": mean.reshape(-1, 2, 2), "std": std.reshape(-1, 2, 2)}


@pytest.mark.slow_except("two_sums-torch", "two_sums-onnx", "gaussian-torch", "gaussian-onnx")
@pytest.mark.parametrize("runtime", ["torch", "onnx"])
@pytest.mark.parametrize("name", CASES)
def test_an_export_has_our_distribution_and_draws_from_it(exports, name, runtime):
    policy, distribution, exported = exports[name]
    if runtime == "onnx" and not programs.has_onnx():
        pytest.skip("the onnx extra is not installed")
    written = json.loads(exported.manifest.read_text())
    assert written == manifest_of(name, written["files"])
    everything, one, draws = (
        np.load(exported.program.with_name(f"{runtime}_{batch}.npz"))
        for batch in ("all", "one", "draws")
    )
    for output, ours in parameters(policy, distribution).items():
        np.testing.assert_allclose(everything[output], ours, rtol=1e-5, atol=1e-6)
        np.testing.assert_allclose(one[output], ours[:1], rtol=1e-5, atol=1e-6)

    if name == "beta":
        assert "action" not in everything
        return
    space = policy.spec.action_space
    assert all(space.contains(action) for action in everything["action"])
    assert everything["action"].dtype == space.dtype
    with seeded(0):
        ours = policy.actions.typed(distribution.sample((DRAWS,))[:, 0]).reshape(DRAWS, -1)
    test = stats.ks_2samp(draws["action"].reshape(DRAWS, -1), ours.numpy(), method="asymp")
    assert test.pvalue.min() > 1e-4


def manifest_of(name, files=ONNX_FILES):
    manifest = describe(Standalone(random_policy(*CASES[name])), files)
    return json.loads(json.dumps(manifest, allow_nan=False))


def test_the_manifest_names_states_actions_and_bounds():
    table, box = manifest_of("table_mlp"), manifest_of("gaussian")
    assert table["format"] == 1
    assert [tensor["name"] for tensor in table["inputs"]] == ["observation", "spent", "step"]
    assert dict(zip(table["observation"]["states"], table["action"]["names"], strict=True)) == MENU
    assert box["action"]["low"] == [0, None, 2, -3]
    assert box["action"]["high"] == [10, None, None, -1]
    assert box["horizon"] == 20


def test_the_manifest_names_every_number():
    for manifest in map(manifest_of, CASES):
        for tensor in (
            *manifest["inputs"],
            *filter(None, [manifest["noise"]]),
            *manifest["outputs"],
        ):
            assert len(tensor["names"]) == np.prod(tensor["shape"][1:])
    nested, whole = manifest_of("nested"), manifest_of("whole")
    assert "observation[gear][0]=3" in nested["inputs"][0]["names"]
    assert nested["outputs"][1]["names"][:5] == [
        "action[0]=0",
        "action[0]=1",
        None,
        None,
        "action[1]=5",
    ]
    assert whole["inputs"][1]["names"] == whole["costs"] == ["delay", "damage"]
    assert (whole["discount"], whole["action"]["high"]) == (0.9, [None, None])


def test_a_simulators_names_are_saved_with_its_policy_and_exported(tmp_path):
    simulator = Storage()
    policy = load_policy(save_policy(Policy(make_sampler(simulator).spec), tmp_path))
    manifest = json.loads(export_policy(policy, tmp_path, onnx=False).manifest.read_text())
    assert manifest["inputs"][0]["names"] == list(simulator.observation_names)
    assert (
        manifest["outputs"][1]["names"]
        == manifest["action"]["names"]
        == list(simulator.action_names)
    )


@pytest.mark.parametrize("name", ["two_sums"])
def test_onnx_draws_from_the_callers_numbers_or_fairly_after_any_seed(exports, name, capfd):
    onnxruntime = pytest.importorskip("onnxruntime")
    _, distribution, exported = exports[name]
    points = json.loads(exported.program.with_name("points.json").read_text())
    row = points["observation"].index("=home")
    point = {"observation": 0, "spent": points["spent"][row], "step": points["step"][row]}
    chances = distribution.probs[row].numpy()

    def draw(count, **noise):
        session = onnxruntime.InferenceSession(exported.onnx_with_noise if noise else exported.onnx)
        assert [tensor.name for tensor in session.get_inputs()] == [*point, *noise]
        feed = {name: np.array([value] * count) for name, value in point.items()}
        return session.run(["action"], feed | noise)[0]

    uniform = np.linspace(0, 1, 50, dtype=np.float32)[:, None]
    assert (draw(50, noise=uniform) == (chances.cumsum()[:-1] <= uniform).sum(1)).all()
    firsts = []
    for seed in range(1, 101):
        onnxruntime.set_seed(seed)
        firsts += draw(1).tolist()
    assert (
        stats.chisquare(
            np.bincount(firsts, minlength=3),
            100 * chances.astype(float) / chances.astype(float).sum(),
        ).pvalue
        > 1e-4
    )
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("network", [Branching, Counting])
def test_a_network_that_a_trace_cannot_follow_is_refused(tmp_path, network):
    policy = random_policy(CASES["own"][0], network, 0.0)
    with pytest.raises(CvarTorchError, match=f"{network.__name__} cannot be exported"):
        export_policy(policy, tmp_path / "out", onnx=False)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.skipif(not programs.has_onnx(), reason="the onnx extra is not installed")
def test_an_operation_that_onnx_lacks_still_gives_a_program(tmp_path):
    (tmp_path / "policy.json").write_text('{"files": {"onnx": "policy.onnx"}}')
    (tmp_path / "policy.onnx").write_bytes(b"an earlier export")
    exported = export_policy(random_policy(CASES["own"][0], Special, 0.0), tmp_path)
    assert "Special cannot be exported to ONNX" in exported.why_no_onnx
    assert json.loads(exported.manifest.read_text())["files"] == {"torch": "policy.pt2"}
    assert not (tmp_path / "policy.onnx").exists()


def test_without_the_extra_onnx_is_skipped_unless_it_was_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "has_onnx", lambda: False)
    policy, state = random_policy(*CASES["linear_blind"]), torch.get_rng_state()
    with pytest.raises(InputError, match="onnx extra"):
        export_policy(policy, tmp_path, onnx=True)
    exported = export_policy(policy, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["policy.json", "policy.pt2"]
    assert "onnx extra" in exported.why_no_onnx
    assert torch.equal(state, torch.get_rng_state())
    assert all(parameter.requires_grad for parameter in policy.parameters())
