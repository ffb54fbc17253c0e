"""From a file's bytes to its text, and the limits on its size."""

import codecs
import re

from cvar_torch.errors import InputError, TooLargeError

MOST_BYTES = 500_000_000
MOST_LINES = 5_000_000
MOST_CELLS = 40_000_000
MOST_COLUMNS = 10_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# In Windows-1252 text, accented letters come singly or in pairs, beside a few common signs.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{3}|[^\x00-\x7f\xc0-\xff\x80\x91-\x94\x96\x97\xa0\xa3\xa5\xa7\xa9\xb0\xb2\xb5]"
)


def check_size(name: str, *, size: int = 0, rows: int = 0, columns: int = 0) -> None:
    """Refuse a file whose bytes, rows, columns or cells are past the limits."""
    for count, most, what in (
        (size, MOST_BYTES, f"{MOST_BYTES / 10**6:g} MB of data"),
        (rows, MOST_LINES + 1, f"{MOST_LINES:,} lines"),
        (columns, MOST_COLUMNS, f"{MOST_COLUMNS:,} columns"),
        (rows * columns, MOST_CELLS, f"{MOST_CELLS:,} cells"),
    ):
        if count > most:
            raise TooLargeError(f"{name} has more than {what}, which is the limit.")


def as_utf8(raw: bytes, name: str, encoding: str | None = None) -> tuple[bytes, list[str]]:
    """Text as UTF-8 with plain line ends, and a note if its encoding was inferred."""
    notes = []
    codec = str(encoding) if encoding is not None else _marked_encoding(raw)
    try:
        data = raw.decode(codec or "utf-8").encode()
    except LookupError:
        raise InputError(f"env.encoding={encoding} is not a known text encoding.") from None
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        if codec or _NOT_WESTERN.search(raw) or re.search(rb"\xc3[\x80-\xbf]", raw):
            if not codec and b"\x00" in raw:
                raise InputError(f"{name} is a binary file of a kind that is not read.") from None
            line = raw.count(b"\n", 0, at) + 1
            kept = raw.decode("utf-8", "replace")
            if not codec and 2 * kept.count("\ufffd") <= len(re.findall("[\xa0-\xff]", kept)):
                raise InputError(
                    f"{name}, line {line}: the file is UTF-8, but a letter here is in another "
                    "encoding. Type it again."
                ) from None
            raise InputError(
                f"{name}, line {line}: the text is not {codec or 'UTF-8'}. Name its encoding, "
                "such as env.encoding=cp1252, cp1250, cp1251, gbk, shift_jis or cp949."
            ) from None
        data = raw.decode("cp1252").encode()
        sample = raw[max(at - 10, 0) : at + 10].decode("cp1252")
        notes.append(f"Not UTF-8, so read as Windows-1252 ({sample!r}); env.encoding=... sets it.")
    data = data.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a\x00")
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\x00" in data:
        padding = rb"\x00+(?=[,;|\t\n\"])"
        if b"\x00" in (data := re.sub(padding, b"", data)):
            raise InputError(
                f"{name} is not text, or is in a wide encoding such as env.encoding=utf-16-le."
            )
        notes.append("Zero bytes that pad the cells are left out.")
    check_size(name, rows=data.count(b"\n"))
    return data, notes


def _marked_encoding(raw: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of unmarked UTF-16."""
    for mark, codec in _MARKS:
        if raw.startswith(mark):
            return codec
    even, odd = raw[0:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
