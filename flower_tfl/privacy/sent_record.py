"""What a site remembers of the messages that it has sent, so that two never differ by one patient.

Subtracting two such messages gives that patient's values. The record is a folder beside the site
file, with a key of its own and a sketch for each message.
"""

import zipfile
import zlib
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.privacy.audit import AuditLog, stored_name
from flower_tfl.privacy.site_records import SiteRecords, load_secret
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
from flower_tfl.protocol.files import from_text
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.protocol.values import Matrix
from flower_tfl.storage import file_errors, locked, read_text, write_file
from flower_tfl.study.site_file import PolicyTable

# Messages logged before version 0.3 have no sketch, so only their numbers are compared.


SLIGHT = 0.05
"""A request states no count of rows, so means this near may be a few patients apart."""


def is_nearly_the_same(
    log: AuditLog, entry: Mapping[str, Any], message: Request | Reply, asked: Request, min_cell: int
) -> bool:
    """Whether the same question now gives other numbers, from nearly the same count of rows.

    `entry` is the log's line for the earlier message. One that cannot be read counts as near.
    """
    if entry.get("study_fingerprint") != asked.study.fingerprint:
        return False
    try:
        earlier = from_text(read_text(log.file_sent(entry), limits.MESSAGE_BYTES))
    except InputError:
        return True
    if isinstance(earlier, Request) and isinstance(message, Request):
        has_changed = _differ(earlier.means, message.means, 1e-9)
        return has_changed and not _differ(earlier.means, message.means, SLIGHT)
    if isinstance(earlier, Request) or isinstance(message, Request):
        return False
    old = earlier.content
    new = message.content
    if not (isinstance(old, Answer) and isinstance(new, Answer)):
        return False
    if abs(old.rows - new.rows) >= min_cell:
        return False
    pairs = [(old.naive_augmentation, new.naive_augmentation)]
    if earlier.request_id == message.request_id:  # other means change the tilted numbers anyway
        pairs.append((old.augmentation, new.augmentation))
        pairs.append((old.outcome_coefficients, new.outcome_coefficients))
    return old.rows != new.rows or any(_differ(then, now, 1e-6) for then, now in pairs)


def _differ(then: Matrix | None, now: Matrix | None, share: float) -> bool:
    """Whether two matrices' values in the full data differ by over a share of the largest."""
    if then is None or now is None or then.columns != now.columns:
        return False
    size = np.abs(then.values[0]).max()
    return bool(np.abs(then.values[0] - now.values[0]).max() > share * size + 1e-12)


# The record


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
    """`folder` is written to. The `earlier` ones, of a renamed site file, are compared with too.

    Sketches can be compared only under one key, so a new message is sketched under each folder's.
    """

    folder: Path
    logs: tuple[AuditLog, ...]
    earlier: tuple[Path, ...] = ()

    @classmethod
    def of(cls, records: SiteRecords) -> "SentRecord":
        """The record in the site's folder, with any under its other names.

        Unclaimed records count as well, since another site's patients hold nothing back.
        """
        folder = records.kept_at(".sent")
        others = (file.with_suffix(".sent") for file in (*records.files, *records.unclaimed))
        earlier = tuple(other for other in others if other != folder and other.is_dir())
        return cls(folder, records.logs, earlier)

    def in_turn(self) -> AbstractContextManager[None]:
        """A lock: of two messages at once, the second must be compared with the first."""
        busy = f"{self.folder} is in use by another flower-tfl. Try again."
        return locked(self.folder / "lock", busy, seconds=60)

    def sketch(self, behind: Sequence[RowsBehind]) -> bytes:
        """The sketches of the rows behind a message, under every key of the record."""
        sketches = []
        for key in self._keys():
            sketches += [make_sketch(rows, key) for rows in behind]
            if not behind:
                sketches.append(Sketch(key_id(key), {}, ()))
        return to_bytes(sketches)

    def has(self, message: Request | Reply) -> bool:
        """Whether this very message has left before."""
        return self._holds(f"{stored_name(message)}.sketch")

    def remember(
        self, message: Request | Reply, sketch: bytes, cleared: Sequence[str] = ()
    ) -> None:
        """Record a message that is leaving.

        `cleared` are the earlier messages that a person has let pass uncompared.
        """
        under_first_key = next(iter(_by_key(from_bytes(sketch)).values()))
        path = self.folder / f"{stored_name(message)}.sketch"
        write_file(path, to_bytes(under_first_key), private=True)
        for name in cleared:
            write_file(self.folder / f"{name}.cleared", "", private=True)

    def gather(self) -> int:
        """Copy the earlier folders into this one. Returns how many messages that adds."""
        added = 0
        if not self.earlier:
            return added
        with self.in_turn():
            for key in self._keys()[1:]:
                write_file(self.folder / f"key-{key_id(key)}", key.hex() + "\n", private=True)
            for path in [*self._files("*.sketch"), *self._files("*.cleared")]:
                if not (self.folder / path.name).exists():
                    with file_errors(path, "read"):
                        write_file(self.folder / path.name, path.read_bytes(), private=True)
                    added += path.suffix == ".sketch"
        return added

    def concern(
        self,
        message: Request | Reply,
        asked: Request,
        sketch: bytes,
        policy: PolicyTable,
        about_to_leave: Sequence[tuple[str, bytes]] = (),
    ) -> Concern | None:
        """Why a message must wait for a person, or None if it may leave.

        It is compared with all that was sent, and with the messages that are `about_to_leave`.
        """
        if policy.min_cell <= 1 or self.has(message):
            return None
        new_by_key = _by_key(from_bytes(sketch))
        sent = dict(self._sketches())
        waiting = {name: _read(content) for name, content in about_to_leave}
        comparable = {
            name: sketches
            for name, sketches in (waiting | sent).items()
            if sketches and sketches[0].key_id in new_by_key
        }
        near = _first_near(new_by_key, comparable, sent, policy)
        unreadable = [name for name in sent if name not in comparable]

        # The logs show any message that has no sketch: it was lost, or is from before version 0.3.
        for log in self.logs:
            for entry in log.sent_entries():
                name = Path(entry["sent"]).stem
                if name in sent or self._is_cleared(name):
                    continue
                if entry.get("remembered"):
                    unreadable.append(name)
                elif not near and is_nearly_the_same(log, entry, message, asked, policy.min_cell):
                    near = name, ()
        unreadable = [name for name in dict.fromkeys(unreadable) if not self._is_cleared(name)]
        return Concern(near, tuple(unreadable)) if near or unreadable else None

    def _is_cleared(self, name: str) -> bool:
        """Whether a person has let an earlier message pass uncompared."""
        return self._holds(f"{name}.cleared")

    def _keys(self) -> list[bytes]:
        """This folder's own comes first. The sketches of a damaged one count as unreadable."""
        keys = [load_secret(self.folder / "key")]
        for path in [*self._files("key"), *self._files("key-*")]:
            with suppress(InputError):
                keys.append(load_secret(path))
        return list(dict.fromkeys(keys))

    def _files(self, pattern: str) -> list[Path]:
        folders = (self.folder, *self.earlier)
        return [path for folder in folders for path in sorted(folder.glob(pattern))]

    def _holds(self, file_name: str) -> bool:
        return any((folder / file_name).exists() for folder in (self.folder, *self.earlier))

    def _sketches(self) -> Iterator[tuple[str, list[Sketch]]]:
        for path in self._files("*.sketch"):
            with file_errors(path, "read"):
                yield path.stem, _read(path.read_bytes())


def _by_key(sketches: Sequence[Sketch]) -> dict[str, list[Sketch]]:
    grouped: dict[str, list[Sketch]] = {}
    for sketch in sketches:
        grouped.setdefault(sketch.key_id, []).append(sketch)
    return grouped


def _first_near(
    new_by_key: Mapping[str, list[Sketch]],
    earlier: Mapping[str, list[Sketch]],
    sent: Container[str],
    policy: PolicyTable,
) -> tuple[str, tuple[Place, ...]] | None:
    """The first of the `earlier` messages that a new one differs from by a few patients, and where.

    `sent` names those of them that have left.
    """
    for same_rows in zip(*new_by_key.values(), strict=True):
        new = {sketch.key_id: sketch for sketch in same_rows}
        comparisons = [
            (name, patients_apart(new[old.key_id], old, policy.min_cell))
            for name, sketches in earlier.items()
            for old in sketches
            if old.key_id == sketches[0].key_id
        ]
        # Sums that have left once, just as they are now, tell nothing more.
        already_sent = {
            place
            for name, apart in comparisons
            if name in sent
            for place, patients in apart.items()
            if patients == 0
        }
        for name, apart in comparisons:
            places = tuple(place for place in few_apart(apart, policy) if place not in already_sent)
            if places:
                return name, places
    return None


def _read(content: bytes) -> list[Sketch]:
    """The sketches in a file's content; none if it is damaged."""
    try:
        return from_bytes(content)
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        return []
