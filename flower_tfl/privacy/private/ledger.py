"""What a site has spent, and the private messages that it has drawn.

One file holds both, so that a message is charged and stored in a single step. A second file and the
audit log each name what the ledger must hold. If it does not, the site refuses.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

import pydantic

from flower_tfl.errors import InputError
from flower_tfl.privacy.audit import AuditLog, stored_name
from flower_tfl.privacy.private.accounting import epsilon_of, rho_of
from flower_tfl.protocol.files import from_text, to_text
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.storage import file_errors, locked, write_file
from flower_tfl.study.settings import Section

LONGEST_WAIT = 3600


class Question(Section):
    """`key` names what a message answers: a study at the target, and a request at a source."""

    key: str
    site: str
    target: str
    study: str
    epsilon: float


class Charge(Question):
    """`message` is empty if its computation failed after noise was drawn."""

    time: str
    rho: float
    name: str = ""
    message: str = ""


class _Content(Section):
    format: Literal[1] = 1
    charges: tuple[Charge, ...] = ()
    checksum: str = ""


def _checksum(charges: tuple[Charge, ...]) -> str:
    return hashlib.sha256(_Content(charges=charges).model_dump_json().encode()).hexdigest()


def spent(charges: tuple[Charge, ...]) -> float:
    """In ρ."""
    return sum(one.rho for one in charges)


@dataclass(frozen=True)
class Ledger:
    path: Path
    log: AuditLog

    @classmethod
    def of(cls, site_file: Path, shared: Path | None = None) -> "Ledger":
        path = site_file.with_suffix(".ledger") if shared is None else shared / "shared.ledger"
        return cls(path, AuditLog.of(site_file))

    def charges(self) -> tuple[Charge, ...]:
        """Raises Refusal unless the ledger is whole. It is written first, so it is read last."""
        if not self.path.parent.is_dir():
            raise self._unusable("is in a folder that does not exist")
        logged = {one["ledger"] for one in self.log.entries() if "ledger" in one}
        try:
            with file_errors(self.path, "read"):
                last = self._last.read_text().strip() if self._last.exists() else None
                text = self.path.read_bytes() if self.path.exists() else None
            if text is None and not logged and last is None:
                return ()
            if text is None:
                raise self._unusable("is missing")
            content = _Content.model_validate_json(text)
        except (pydantic.ValidationError, UnicodeError):
            raise self._unusable("is damaged") from None
        except Refusal:
            raise
        except InputError as error:
            raise Refusal(reason("ledger_unusable"), str(error)) from None
        charges = content.charges
        if content.checksum != _checksum(charges):
            raise self._unusable("is damaged")
        earlier = (_checksum(charges[:count]) for count in range(len(charges), 0, -1))
        if not logged <= {one.name for one in charges} or (
            last is not None and last not in earlier
        ):
            raise self._unusable("lacks a message that was drawn")
        return charges

    def stored(self, question: Question, budget: float) -> Request | Reply | None:
        """None if it has yet to be drawn. Raises Refusal if the budget would not allow that."""
        charges = self.charges()
        for one in charges:
            if (one.key, one.site) == (question.key, question.site) and one.message:
                return from_text(one.message)
        refuse_unless_affordable(charges, question.epsilon, budget)
        return None

    def draw_once(
        self, question: Question, budget: float, draw: Callable[[], Request | Reply]
    ) -> Request | Reply:
        """Nobody sees a message before it is charged. A failure tells something, and so is too."""
        busy = f"{self.path} is in use by another flower-tfl. Try again."
        with locked(self.path.with_suffix(".ledger-lock"), busy, LONGEST_WAIT):
            if (message := self.stored(question, budget)) is not None:
                return message
            try:
                message = from_text(to_text(draw()))
            except Exception:
                self._charge(question, None)
                raise
            self._charge(question, message)
            self.log.record("drawn", held=message, detail=f"It cost ε = {question.epsilon:g}.")
            return message

    def _charge(self, question: Question, message: Request | Reply | None) -> None:
        charge = Charge(
            **dict(question),
            time=datetime.now(UTC).isoformat(timespec="seconds"),
            rho=rho_of(question.epsilon),
            name="" if message is None else stored_name(message),
            message="" if message is None else to_text(message),
        )
        charges = (*self.charges(), charge)
        content = _Content(charges=charges, checksum=_checksum(charges))
        write_file(self.path, content.model_dump_json(indent=1), private=True)
        write_file(self._last, content.checksum + "\n", private=True)

    @property
    def _last(self) -> Path:
        """The checksum as it last was. Site files that share a ledger have separate logs."""
        return self.path.with_suffix(".ledger-checksum")

    def _unusable(self, fault: str) -> Refusal:
        return Refusal(
            reason("ledger_unusable"),
            f"{self.path}: the ledger {fault}, so what the site has spent is not known. Restore "
            "the latest one from a backup, or from where it was before the key 'records' changed. "
            "Until then the site sends no private message.",
        )


def most_affordable(charges: tuple[Charge, ...], budget: float) -> float:
    """The ε of the dearest study that still fits, rounded down."""
    return int(100 * max(epsilon_of(rho_of(budget) - spent(charges)), 0) + 1e-9) / 100


def refuse_unless_affordable(charges: tuple[Charge, ...], epsilon: float, budget: float) -> None:
    if spent(charges) + rho_of(epsilon) > rho_of(budget) * (1 + 1e-12):
        raise Refusal(
            reason("over_budget"),
            f"The study costs ε = {epsilon:g}, and what is left of epsilon_budget = {budget:g} "
            f"allows at most ε = {most_affordable(charges, budget):g}.",
        )
