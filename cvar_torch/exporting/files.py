"""Writing a policy's export folder."""

import json
from dataclasses import dataclass
from pathlib import Path

from cvar_torch.errors import InputError
from cvar_torch.exporting import programs
from cvar_torch.exporting.manifest import describe
from cvar_torch.exporting.standalone import Standalone
from cvar_torch.policies import Policy
from cvar_torch.storage.files import write_bytes

PROGRAM, ONNX, MANIFEST = "policy.pt2", "policy.onnx", "policy.json"
WITH_NOISE = "policy_with_noise.onnx"
ONNX_FILES = {"onnx": ONNX, "onnx_with_noise": WITH_NOISE}
NO_EXTRA = 'ONNX needs the onnx extra: run pip install ".[onnx]" in the checkout.'


@dataclass(frozen=True)
class Exported:
    """The files of an export."""

    program: Path
    manifest: Path
    onnx: Path | None
    why_no_onnx: str | None = None
    onnx_with_noise: Path | None = None
    """The ONNX model that takes its random numbers from the caller."""


def export_policy(policy: Policy, folder: str | Path, onnx: bool | None = None) -> Exported:
    """Write `policy.pt2`, `policy.json` and the ONNX models, each checked against the policy.

    With `onnx` left as None, those are written if the extra is installed and the network
    converts. True makes either failure an error, and False skips it.
    """
    if onnx and not programs.has_onnx():
        raise InputError(NO_EXTRA)
    folder, module = Path(folder).expanduser(), Standalone(policy)
    contents, files = {PROGRAM: programs.as_pt2(module)}, {"torch": PROGRAM}
    why_no_onnx = NO_EXTRA if onnx is None and not programs.has_onnx() else None
    if onnx is not False and why_no_onnx is None:
        try:
            for (key, name), data in zip(ONNX_FILES.items(), programs.as_onnx(module), strict=True):
                if data is not None:
                    contents[name], files[key] = data, name
        except programs.ExportError as error:
            if onnx:
                raise
            why_no_onnx = str(error)
    contents[MANIFEST] = json.dumps(describe(module, files), indent=2, allow_nan=False).encode()

    for key, name in ONNX_FILES.items():
        if name not in contents and _lists(folder / MANIFEST, key):
            (folder / name).unlink(missing_ok=True)  # It would pass for the new policy.
    for name, data in contents.items():
        write_bytes(folder / name, data)
    return Exported(
        folder / PROGRAM,
        folder / MANIFEST,
        folder / ONNX if ONNX in contents else None,
        why_no_onnx,
        folder / WITH_NOISE if WITH_NOISE in contents else None,
    )


def _lists(manifest: Path, key: str) -> bool:
    try:
        return key in json.loads(manifest.read_bytes())["files"]
    except (OSError, ValueError, KeyError, TypeError):
        return False
