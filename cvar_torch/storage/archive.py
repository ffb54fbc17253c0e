"""PyTorch files that carry a checksum and load with `weights_only=True`.

`torch.load` does not notice a flipped bit in a tensor. The checksum is the zip file's comment,
so plain `torch.load` still reads the file.
"""

import copy
import hashlib
import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch

from cvar_torch.errors import InputError
from cvar_torch.storage.files import FORMAT, DamagedError, check_format, read_bytes

DIGEST = 64


def pack(kind: str, record: dict[str, Any]) -> bytes:
    """A record of tensors and plain values, as the content of a file."""
    buffer = io.BytesIO()
    torch.save({"format": FORMAT, "kind": kind} | _plain(record), buffer)
    body = buffer.getvalue()[:-2] + DIGEST.to_bytes(2, "little")
    return body + hashlib.sha256(body).hexdigest().encode()


def unpack(kind: str, content: bytes, path: Path) -> dict[str, Any]:
    """Undo `pack`. `path` names the content in messages."""
    if hashlib.sha256(content[:-DIGEST]).hexdigest().encode() != content[-DIGEST:]:
        raise DamagedError(f"{path} is damaged, or is not a {kind} that cvar_torch wrote.")
    try:
        record = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        found = torch.serialization.get_unsafe_globals_in_checkpoint(io.BytesIO(content))
        raise InputError(
            f"A {kind} may hold only tensors and plain values, but {path} holds {', '.join(found)}."
        ) from None
    record = check_format(record, path)
    if record.get("kind") != kind:
        raise InputError(f"{path} is a {record.get('kind')}, not a {kind}.")
    return record


def read(kind: str, path: Path) -> dict[str, Any]:
    """The record in a file."""
    return unpack(kind, read_bytes(path), path)


def _plain(value: Any) -> Any:
    """The same structure with Python's numbers for NumPy's, which a safe load refuses."""
    if isinstance(value, dict):
        plain = copy.copy(value)  # Keeps the `_metadata` of a module's state.
        for key, item in value.items():
            plain[key] = _plain(item)
        return plain
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_plain(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value
