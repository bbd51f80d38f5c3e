"""What a site remembers of the messages that it has sent, so that two never differ by one patient.

Subtracting two such messages gives that patient's values. The record is a folder beside the site
file, with a key of its own and a sketch for each message.
"""

import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from flower_tfl.privacy.audit import AuditLog, stored_name
from flower_tfl.privacy.earlier_releases import is_nearly_the_same
from flower_tfl.privacy.secret import load_secret
from flower_tfl.privacy.sketches import (
    Place,
    RowsBehind,
    Sketch,
    few_apart,
    from_bytes,
    key_id,
    make_sketch,
    patients_apart,
    to_bytes,
)
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.storage import file_errors, locked, write_file
from flower_tfl.study.site_file import PolicyTable


@dataclass(frozen=True)
class Concern:
    """Why a message must wait for a person. It stays at the site.

    near        the earlier message, and the places where this differs from it by a few patients
    unreadable  earlier messages that cannot be compared
    """

    near: tuple[str, tuple[Place, ...]] | None = None
    unreadable: tuple[str, ...] = ()

    @property
    def without_sketch(self) -> tuple[str, ...]:
        """The earlier messages that a person's approval clears for good."""
        if self.near and not self.near[1]:
            return (*self.unreadable, self.near[0])
        return self.unreadable


@dataclass(frozen=True)
class SentRecord:
    folder: Path
    log: AuditLog

    @classmethod
    def of(cls, site_file: Path, shared: Path | None = None) -> "SentRecord":
        folder = site_file.with_suffix(".sent") if shared is None else shared / "shared.sent"
        return cls(folder, AuditLog.of(site_file))

    def in_turn(self) -> AbstractContextManager[None]:
        """Of two messages at once, the second must be compared with the first."""
        busy = f"{self.folder} is in use by another flower-tfl. Try again."
        return locked(self.folder / "lock", busy, seconds=60)

    def sketch(self, behind: Sequence[RowsBehind]) -> bytes:
        key = self._key
        return to_bytes(
            [make_sketch(rows, key) for rows in behind] or [Sketch(key_id(key), {}, ())]
        )

    def has(self, message: Request | Reply) -> bool:
        return self._path(stored_name(message)).exists()

    def remember(
        self, message: Request | Reply, sketch: bytes, cleared: Sequence[str] = ()
    ) -> None:
        """`cleared` are the earlier messages that a person has let pass uncompared."""
        write_file(self._path(stored_name(message)), sketch, private=True)
        for name in cleared:
            write_file(self._path(name, ".cleared"), "", private=True)

    def concern(
        self,
        message: Request | Reply,
        asked: Request,
        sketch: bytes,
        policy: PolicyTable,
        about_to_leave: Sequence[tuple[str, bytes]] = (),
    ) -> Concern | None:
        """Against all that was sent, and the sketches of messages that are `about_to_leave`."""
        if policy.min_cell <= 1 or self.has(message):
            return None
        current, sent = key_id(self._key), dict(self._sketches())
        waiting = {name: _read(content) for name, content in about_to_leave}
        usable = {n: own for n, own in (waiting | sent).items() if own and own[0].key_id == current}
        unreadable, near = [name for name in sent if name not in usable], None
        for new in from_bytes(sketch):
            apart = [
                (name, patients_apart(new, old, policy.min_cell))
                for name, own in usable.items()
                for old in own
            ]
            # Sums that have left once, just as they are now, tell nothing more.
            known = {p for name, counts in apart if name in sent for p in counts if not counts[p]}
            for name, counts in apart:
                few = tuple(place for place in few_apart(counts, policy) if place not in known)
                near = near or ((name, few) if few else None)
        for entry in self.log.sent_entries():
            if (name := Path(entry["sent"]).stem) in sent or self._path(name, ".cleared").exists():
                continue
            if entry.get("remembered"):
                unreadable.append(name)
            elif is_nearly_the_same(self.log, entry, message, asked, policy.min_cell):
                near = near or (name, ())
        unreadable = [name for name in unreadable if not self._path(name, ".cleared").exists()]
        return Concern(near, tuple(dict.fromkeys(unreadable))) if near or unreadable else None

    @property
    def _key(self) -> bytes:
        return load_secret(self.folder / "key")

    def _path(self, name: str, suffix: str = ".sketch") -> Path:
        return self.folder / f"{name}{suffix}"

    def _sketches(self) -> Iterator[tuple[str, list[Sketch]]]:
        for path in sorted(self.folder.glob("*.sketch")):
            with file_errors(path, "read"):
                yield path.stem, _read(path.read_bytes())


def _read(content: bytes) -> list[Sketch]:
    """Empty if it is damaged."""
    try:
        return from_bytes(content)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        return []
