"""A file's bytes, unpacked within the size limits, and the choice among its parts."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from cvar_torch.data.options import listed
from cvar_torch.data.text import check_size
from cvar_torch.data.wording import setting, some
from cvar_torch.errors import InputError

ZIP = (b"PK\x03\x04", b"PK\x05\x06")
CHUNK = 1 << 22
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)

_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_PAPERWORK = re.compile(r"(readme|licen[cs]e).*|.*\.(pdf|md|docx?|png|jpg|json|xml)", re.I)


def read_bytes(path: str | Path) -> bytes:
    """All of a file."""
    try:
        file = Path(path).expanduser()
        check_size(file.name, size=file.stat().st_size)
        with file.open("rb") as stream:
            return _drain(stream, file.name)  # A pipe reports no size.
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"There is no file {path} (looked for {file.absolute()}).") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None


def decompress(raw: bytes, name: str) -> bytes:
    """What a gzip, bzip2 or xz file holds; any other file as it is."""
    for magic, opener in _STREAMS.items():
        if re.match(magic, raw):
            try:
                with opener(io.BytesIO(raw)) as stream:
                    return _drain(stream, name)
            except DAMAGE as error:
                raise damaged(name, error) from None
    return raw


def is_archive(raw: bytes, name: str) -> bool:
    """Whether a file is a zip of other files. A workbook is a zip too, but not of those."""
    if not raw.startswith(ZIP):
        return False
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return not _WORKBOOK_PARTS & set(archive.namelist())
    except DAMAGE as error:
        raise damaged(name, error) from None


def members(raw: bytes, name: str, sheet: Any, notes: list[str]) -> tuple[list[bytes], bool]:
    """The chosen files of a zip, and whether it was `sheet` that chose them."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            files = {i.filename: i for i in archive.infolist() if not _is_litter(i)}
            names = sorted(files)
            tables = [n for n in names if not _PAPERWORK.fullmatch(PurePosixPath(n).name)] or names
            by_option = len(tables) > 1 or sheet in names
            chosen = choose(name, "file", names, tables, sheet if by_option else None, notes)
            check_size(name, size=sum(files[member].file_size for member in chosen))
            if any(files[member].flag_bits & 1 for member in chosen):
                raise InputError(f"{name} has a password. Unpack it, and give the file inside.")
            return [_drain(archive.open(member), name) for member in chosen], by_option
    except DAMAGE as error:
        raise damaged(name, error) from None


def choose(
    name: str, kind: str, parts: Sequence[str], tables: Sequence[str], sheet: Any, notes: list[str]
) -> list[str]:
    """The parts that `sheet` names or, without it, the only one that may hold a table."""
    listing = f"Its {kind}s: {some([f'{i} {part!r}' for i, part in enumerate(parts, 1)], 30)}."
    if not tables:
        raise InputError(f"{name} is empty.")
    if sheet is None and len(tables) > 1:
        raise InputError(
            f"Which {kind} of {name}? Say {setting('sheet', tables[0])}, for example, or "
            f"env.sheet=all to join {kind}s that have the same columns. {listing}"
        )
    chosen: list[str] = []
    for wanted in map(str, listed(sheet) or ["all"]):
        partly = wanted != "all" and len(wanted) > wanted.isdecimal()
        fits = (
            [part for part in parts if part == wanted]
            or [part for part in parts if part.strip().casefold() == wanted.strip().casefold()]
            or [part for i, part in enumerate(parts, 1) if str(i) == wanted]
            or [part for part in parts if partly and wanted.casefold() in part.casefold()]
        )
        if len(fits) != 1 and wanted != "all":
            raise InputError(f"env.sheet={wanted} fits {len(fits)} {kind}s of {name}. {listing}")
        chosen += fits or tables
    others = [repr(part) for part in parts if part not in chosen]
    if others or len(chosen) > 1 or kind == "file":
        joined = ", joined, with their rows numbered through" * (len(chosen) > 1)
        left = f"; not {some(others)} (env.sheet)" * bool(others)
        notes.append(f"From the {kind} {some([repr(part) for part in chosen])}{joined}{left}.")
    return chosen


def damaged(name: str, error: BaseException) -> InputError:
    """The refusal of a file that its library cannot open."""
    reason = (str(error) or type(error).__name__).splitlines()[0].rstrip(".")
    return InputError(f"{name} is damaged or incomplete: {reason}.")


def _is_litter(member: zipfile.ZipInfo) -> bool:
    parts = PurePosixPath(member.filename).parts
    return member.is_dir() or "__MACOSX" in parts or PurePosixPath(*parts).name.startswith(".")


def _drain(stream: Any, name: str) -> bytes:
    """Read to the end, but stop as soon as a limit is passed."""
    chunks, size, lines = [], 0, 0
    while chunk := stream.read(CHUNK):
        chunks.append(chunk)
        size, lines = size + len(chunk), lines + (0 if b"\x00" in chunk else chunk.count(b"\n"))
        check_size(name, size=size, rows=lines)
    return b"".join(chunks)
