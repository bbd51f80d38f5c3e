"""A site's append-only record of what was asked, what was decided and what was sent."""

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


LEAST_VARIANTS, LEAST_REFUSALS = 4, 2
_FORMULA_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")
_ANSWERS = ("answered", "requested")
_DECISIONS = (*_ANSWERS, "declined", "pending", "declined as the target", "pending as the target")


def variants_asked(entries: Iterable[Mapping[str, Any]], newest: Mapping[str, Any]) -> int:
    """How many studies differ from the newest only in a number; 0 unless it looks like a search."""
    if newest.get("decision") not in _DECISIONS or "study" not in newest:
        return 0
    shape = _shape(newest["study"])
    refused = {
        one["study_fingerprint"]: one["decision"] not in _ANSWERS
        for one in (*entries, newest)
        if one.get("decision") in _DECISIONS and "study" in one and _shape(one["study"]) == shape
    }
    is_search = len(refused) >= LEAST_VARIANTS and sum(refused.values()) >= LEAST_REFUSALS
    return len(refused) if is_search else 0


def _shape(study: Mapping[str, Any]) -> str:
    """Its question, without its name or any bound, horizon or constant of a formula."""
    keys = ("outcome", "treatment", "time", "sample_weights", "covariates", "modifiers")
    bounded = sorted(
        {one for key in ("ranges", "caps", "eligibility") for one in study.get(key, ())}
    )
    formulas = _FORMULA_NUMBER.sub("#", json.dumps([study.get("models"), study.get("sites")]))
    return json.dumps([[study.get(key) for key in keys], bounded, formulas])


RECENT = 500
"""The lines of the log among which a search for a threshold is looked for."""

POSTPONED_TO: ContextVar[Path | None] = ContextVar("postponed_to", default=None)
"""Where `outbox` has the line of a message wait until that is about to leave."""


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
        entry: dict[str, Any] = {"decision": decision, **more}
        request = asked or (sent if isinstance(sent, Request) else None)
        if request is not None:
            entry |= {
                "request_id": request.request_id,
                "target": request.target,
                "study_fingerprint": request.study.fingerprint,
                "study": request.study.model_dump(mode="json", exclude_defaults=True),
            }
        if isinstance(sent, Reply) and isinstance(sent.content, Reason) and not sent.has_answer:
            entry |= {"reason": sent.content.code, "names": sent.content.names}
        elif (leaving := sent or held) is not None and is_noisy(leaving):
            entry["ledger"] = stored_name(leaving)  # which must hold it from now on
        elif sent is not None:
            entry["remembered"] = True  # in the record of what was sent, which older logs lack
        if held is not None:
            entry["held"] = self._keep(held)
        entry |= {"asked": self._keep(asked), "sent": self._keep(sent), "detail": detail}
        if isinstance(sent, Reply) and (count := variants_asked(self._recent(), entry)):
            entry["alert"] = (
                f"{count} studies that differ only in a bound, a horizon or another number have "
                "been asked, and some refused. That can be a search for one patient's value. Ask "
                "the target why, and consider approved_studies or review = true."
            )
            logging.getLogger("flower_tfl").warning("%s: %s", self.path, entry["alert"])
        if sent is not None and (waiting := POSTPONED_TO.get()) is not None:
            self._write(b"")  # a log that cannot be written must stop the message here
            write_file(waiting, json.dumps(entry), private=True)
        else:
            self.append(entry)

    def append(self, entry: dict[str, Any]) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._write(json.dumps({"time": now} | entry).encode() + b"\n")

    def entries(self) -> Iterator[dict[str, Any]]:
        """A line that a full disk cut off is skipped."""
        if not self.path.exists():
            return
        with file_errors(self.path, "read"), self.path.open("rb") as log:
            for line in log:
                with suppress(ValueError):
                    if isinstance(entry := json.loads(line), dict):
                        yield entry

    def has_unreadable_line(self) -> bool:
        with file_errors(self.path, "read"), self.path.open("rb") as log:
            lines = sum(1 for line in log if line.strip())
        return lines > sum(1 for _ in self.entries())

    @property
    def folder(self) -> Path:
        """Of the messages that the lines refer to."""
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
        """Those of the requests and answers that left by the exact exchanges."""
        return (
            one for one in self.entries() if one.get("sent") and not {"reason", "ledger"} & set(one)
        )

    def _write(self, line: bytes) -> None:
        with (
            file_errors(self.path, "write"),
            open(self.path, "a+b", opener=lambda name, flags: os.open(name, flags, 0o600)) as log,
        ):
            log.seek(max(log.tell() - 1, 0))
            is_cut_off = log.read(1) not in (b"", b"\n")  # as a full disk leaves it
            log.write(b"\n" * is_cut_off + line)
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
    log: AuditLog
    folder: Path

    @classmethod
    def of(cls, site_file: Path, hub: str) -> "Outbox":
        folder = site_file.with_suffix(".node") / hub.replace(":", "-")
        return cls(AuditLog.of(site_file), folder)

    @contextmanager
    def replying_to(self, message_id: str) -> Iterator[None]:
        token = POSTPONED_TO.set(self._file(message_id))
        try:
            yield
        finally:
            POSTPONED_TO.reset(token)

    def settle(self, message_id: str, leaves: bool) -> None:
        if (file := self._file(message_id)).exists():
            self._settle(file, leaves)

    def abandon(self) -> None:
        """Once the node's processes have ended, nothing that waits here will leave."""
        for file in self.folder.glob("*.line"):
            self._settle(file, False)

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
