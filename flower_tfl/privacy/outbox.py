"""Lines of the audit log that wait until their message is about to leave the node.

A ClientApp only hands its reply to the node. If the run or the hub has ended meanwhile, the reply
never leaves, and the log must not say that it did.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from flower_tfl.privacy.audit import POSTPONED_TO, AuditLog
from flower_tfl.storage import file_errors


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
