"""A site's append-only record of what was asked, what was decided and what was sent.

The sections are the alert for a run of refusals, the log itself, and the lines that wait until
their message leaves a node.
"""

import hashlib
import json
import logging
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Reply, Request, is_noisy
from flower_tfl.protocol.reasons import Reason
from flower_tfl.storage import file_errors, write_file

# A run of refusals can be a search for a threshold, such as the oldest patient's age.


LEAST_VARIANTS = 4
LEAST_REFUSALS = 2
"""So many variants of one study, with so many of them refused, look like a search."""

_FORMULA_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")
_ANSWERS = ("answered", "requested")
_DECISIONS = (*_ANSWERS, "declined", "pending", "declined as the target", "pending as the target")


def variants_asked(entries: Iterable[Mapping[str, Any]], newest: Mapping[str, Any]) -> int:
    """How many studies differ from the newest only in a number; 0 unless it looks like a search."""
    if not _decides_a_study(newest):
        return 0
    shape = _shape(newest["study"])
    was_refused = {
        entry["study_fingerprint"]: entry["decision"] not in _ANSWERS
        for entry in (*entries, newest)
        if _decides_a_study(entry) and _shape(entry["study"]) == shape
    }
    variants = len(was_refused)
    is_search = variants >= LEAST_VARIANTS and sum(was_refused.values()) >= LEAST_REFUSALS
    return variants if is_search else 0


def _decides_a_study(entry: Mapping[str, Any]) -> bool:
    return entry.get("decision") in _DECISIONS and "study" in entry


def _shape(study: Mapping[str, Any]) -> str:
    """A study's question, without its name or any bound, horizon or constant of a formula."""
    keys = ("outcome", "treatment", "time", "sample_weights", "covariates", "modifiers")
    bounded = sorted(
        {column for key in ("ranges", "caps", "eligibility") for column in study.get(key, ())}
    )
    formulas = _FORMULA_NUMBER.sub("#", json.dumps([study.get("models"), study.get("sites")]))
    return json.dumps([[study.get(key) for key in keys], bounded, formulas])


# The log


RECENT = 500
"""The lines of the log among which a search for a threshold is looked for."""

POSTPONED_TO: ContextVar[Path | None] = ContextVar("postponed_to", default=None)
"""Where an `Outbox` has the line of a message wait until that is about to leave."""


def stored_name(message: Request | Reply) -> str:
    """From its content, so that the same message has the same name in every folder of a site."""
    digest = hashlib.sha256(to_text(message).encode()).hexdigest()
    return f"{type(message).__name__.lower()}-{digest[:24]}"


@dataclass(frozen=True)
class AuditLog:
    """One JSON line for each event in `path`; the messages themselves, in a folder beside it."""

    path: Path

    @classmethod
    def of(cls, site_file: Path) -> "AuditLog":
        return cls(site_file.with_suffix(".audit.jsonl"))

    def record(
        self,
        decision: str,
        asked: Request | None = None,
        sent: Request | Reply | None = None,
        detail: str = "",
        held: Request | Reply | None = None,
        **more: Any,
    ) -> None:
        """Log a decision, and store the messages that it is about.

        asked  the request that the site received
        sent   the message that leaves
        held   a message that stays at the site for now
        """
        entry: dict[str, Any] = {"decision": decision, **more}
        request = asked or (sent if isinstance(sent, Request) else None)
        if request is not None:
            entry |= {
                "request_id": request.request_id,
                "target": request.target,
                "study_fingerprint": request.study.fingerprint,
                "study": request.study.model_dump(mode="json", exclude_defaults=True),
            }
        message = sent or held
        if isinstance(sent, Reply) and isinstance(sent.content, Reason) and not sent.has_answer:
            entry |= {"reason": sent.content.code, "names": sent.content.names}
        elif message is not None and is_noisy(message):
            entry["ledger"] = stored_name(message)  # which must hold it from now on
        elif sent is not None:
            entry["remembered"] = True  # in the record of what was sent, which older logs lack
        if held is not None:
            entry["held"] = self._keep(held)
        entry |= {"asked": self._keep(asked), "sent": self._keep(sent), "detail": detail}
        count = variants_asked(self._recent(), entry) if isinstance(sent, Reply) else 0
        if count:
            entry["alert"] = (
                f"{count} studies that differ only in a bound, a horizon or another number have "
                "been asked, and some refused. That can be a search for one patient's value. Ask "
                "the target why, and consider approved_studies or review = true."
            )
            logging.getLogger("flower_tfl").warning("%s: %s", self.path, entry["alert"])
        waiting = POSTPONED_TO.get()
        if sent is not None and waiting is not None:
            self._write(b"")  # a log that cannot be written must stop the message here
            write_file(waiting, json.dumps(entry), private=True)
        else:
            self.append(entry)

    def append(self, entry: dict[str, Any]) -> None:
        """Write a line, with the time."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._write(json.dumps({"time": now} | entry).encode() + b"\n")

    def entries(self) -> Iterator[dict[str, Any]]:
        """The lines, from the oldest. One that a full disk cut off is skipped."""
        if not self.path.exists():
            return
        with file_errors(self.path, "read"), self.path.open("rb") as log:
            for line in log:
                with suppress(ValueError):
                    entry = json.loads(line)
                    if isinstance(entry, dict):
                        yield entry

    def has_unreadable_line(self) -> bool:
        with file_errors(self.path, "read"), self.path.open("rb") as log:
            lines = sum(1 for line in log if line.strip())
        return lines > sum(1 for _ in self.entries())

    @property
    def folder(self) -> Path:
        """Where the messages that the lines refer to are stored."""
        return self.path.with_suffix("")

    def file_sent(self, entry: Mapping[str, Any]) -> Path:
        """The message that a line says has left, even if the log and its folder were renamed."""
        return self.folder / Path(entry["sent"]).name

    def has_requested(self, request: Request) -> bool:
        """Whether the request left this site as its target. Its id is a digest of its content."""
        return any(
            entry.get("decision") == "requested" and entry.get("request_id") == request.request_id
            for entry in self.entries()
        )

    def _recent(self) -> Iterable[dict[str, Any]]:
        return deque(self.entries(), RECENT)

    def sent_entries(self) -> Iterator[dict[str, Any]]:
        """The lines of the requests and answers that left without noise."""
        for entry in self.entries():
            if entry.get("sent") and "reason" not in entry and "ledger" not in entry:
                yield entry

    def _write(self, line: bytes) -> None:
        with (
            file_errors(self.path, "write"),
            open(self.path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as log,
        ):
            log.seek(max(log.tell() - 1, 0))
            is_cut_off = log.read(1) not in (b"", b"\n")  # as a full disk leaves it
            log.write(b"\n" + line if is_cut_off else line)
            log.flush()
            os.fsync(log.fileno())

    def _keep(self, message: Request | Reply | None) -> str | None:
        """Store a message under its own digest, and give its path from the log's folder."""
        if message is None or (isinstance(message, Request) and not message.encoded):
            return None
        path = self.folder / f"{stored_name(message)}.json"
        if not path.exists():
            write_file(path, to_text(message), private=True)
        return path.relative_to(self.path.parent).as_posix()


# Lines of the audit log that wait until their message is about to leave the node.
#
# A ClientApp only hands its reply to the node. If the run or the hub has ended meanwhile, the reply
# never leaves, and the log must not say that it did.


@dataclass(frozen=True)
class Outbox:
    """The lines that wait, in `folder`, to be written to the `log`."""

    log: AuditLog
    folder: Path

    @classmethod
    def of(cls, site_file: Path, hub: str) -> "Outbox":
        folder = site_file.with_suffix(".node") / hub.replace(":", "-")
        return cls(AuditLog.of(site_file), folder)

    @contextmanager
    def replying_to(self, message_id: str) -> Iterator[None]:
        """Within this block, the line for a message that is sent waits here."""
        token = POSTPONED_TO.set(self._file(message_id))
        try:
            yield
        finally:
            POSTPONED_TO.reset(token)

    def settle(self, message_id: str, leaves: bool) -> None:
        """Log the waiting line of a reply, now that it is known whether it `leaves`."""
        file = self._file(message_id)
        if file.exists():
            self._settle(file, leaves)

    def abandon(self) -> None:
        """Once the node's processes have ended, nothing that waits here will leave."""
        for file in self.folder.glob("*.line"):
            self._settle(file, leaves=False)

    def _file(self, message_id: str) -> Path:
        return self.folder / f"{hashlib.sha256(message_id.encode()).hexdigest()[:24]}.line"

    def _settle(self, file: Path, leaves: bool) -> None:
        with file_errors(file, "read"):
            entry = json.loads(file.read_bytes())
            if not leaves:
                detail = f"The run or the connection ended first. {entry['detail']}".strip()
                entry |= {"decision": "not sent", "held": entry["sent"], "sent": None}
                entry["detail"] = detail
            self.log.append(entry)
            file.unlink()
