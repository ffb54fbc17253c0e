"""TensorBoard event files, written in step with checkpoints.

`SummaryWriter` writes from a thread of its own, so it can neither say how much is on disk nor
report a full one.
"""

import os
import struct
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from cvar_torch.storage.files import writing
from cvar_torch.storage.run_folder import EVENTS

Mark = tuple[str, int]
"""A file's name and length."""


class EventLog:
    """A new event file. Whatever was logged after `mark` is dropped, so no curve doubles back."""

    def __init__(self, folder: Path, mark: Mark | None = None, step: int = 0) -> None:
        earlier = sorted(folder.glob(EVENTS))
        stamps = [path.name.split(".")[3] for path in earlier]
        stamp = max([int(time.time()), *(int(s) + 1 for s in stamps if s.isdecimal())])
        self.path = folder / EVENTS.replace("*", f"{stamp}.cvar_torch")
        with writing(self.path):
            for path in earlier:
                if path.suffix == ".cvar_torch" and (mark is None or path.name > mark[0]):
                    path.unlink()
                elif mark is not None and path.name == mark[0]:
                    os.truncate(path, min(mark[1], path.stat().st_size))
            self._file = open(self.path, "xb")  # noqa: SIM115
        self._records, self._length = RecordWriter(self._file), 0
        self._write(Event(file_version="brain.Event:2"))
        # Tells a server that is already running to forget what was dropped.
        self._write(Event(step=step + 1, session_log=SessionLog(status=SessionLog.START)))

    @property
    def mark(self) -> Mark:
        """How far the log has got."""
        return self.path.name, self._length

    def add(self, summary: Summary, step: int) -> None:
        """Log a summary."""
        self._write(Event(step=step, summary=summary))

    def add_scalars(self, scalars: Mapping[str, float], step: int) -> None:
        """Log some numbers by their tags."""
        self.add(Summary(value=[{"tag": k, "simple_value": x} for k, x in scalars.items()]), step)

    def close(self) -> None:
        """Close the file."""
        with suppress(OSError):  # A failed write has been reported already.
            self._file.close()

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        with writing(self.path):
            self._records.write(event.SerializeToString())
            self._file.flush()
        self._length = self._file.tell()


def read_scalars(folder: Path) -> dict[str, list[tuple[int, float]]]:
    """Every scalar in a folder's event files, up to any record that is cut short."""
    curves: dict[str, list[tuple[int, float]]] = {}
    for path in sorted(folder.glob(EVENTS)):
        content, start = path.read_bytes(), 0
        with suppress(struct.error, DecodeError):
            # A record is its length in 8 bytes, a checksum in 4, the event and another checksum.
            while (end := start + 16 + struct.unpack_from("<Q", content, start)[0]) <= len(content):
                event, start = Event.FromString(content[start + 12 : end - 4]), end
                for value in event.summary.value:
                    if value.HasField("simple_value"):
                        curves.setdefault(value.tag, []).append((event.step, value.simple_value))
    return curves
