"""What a site has spent, and the private messages that it has drawn.

One file holds both, so that a message is charged and stored in a single step. Each charge is logged
before its draw. The logs, and a checksum in a second file, show what the ledger must hold. If it
does not, the site refuses until `recovery.py` has rebuilt it.
"""

import hashlib
import shlex
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import pydantic

from flower_tfl.errors import InputError
from flower_tfl.privacy.audit import AuditLog, stored_name
from flower_tfl.privacy.private.noisy_sums import epsilon_of, rho_of
from flower_tfl.privacy.site_records import SiteRecords, join_sharers, sharers
from flower_tfl.protocol.files import from_text, read_message, to_text
from flower_tfl.protocol.messages import Reply, Request, is_noisy
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.storage import file_errors, locked, write_file
from flower_tfl.study.settings import Section
from flower_tfl.study.site_file import PolicyTable

LONGEST_WAIT = 3600

Entry = dict[str, Any]
"""A line of an audit log."""


class Question(Section):
    """`key` names what a message answers: a study at the target, and a request at a source."""

    key: str
    site: str
    target: str
    study: str
    epsilon: float


class Charge(Question):
    """`message` is empty if its computation did not finish, or if it has since been lost."""

    time: str
    rho: float
    name: str = ""
    message: str = ""


Charges = tuple[Charge, ...]


class _Content(Section):
    format: Literal[1] = 1
    charges: Charges = ()
    checksum: str = ""


def checksum_of(charges: Charges) -> str:
    return hashlib.sha256(_Content(charges=charges).model_dump_json().encode()).hexdigest()


def spent(charges: Charges) -> float:
    """The total of some charges, in ρ."""
    return sum(charge.rho for charge in charges)


def now() -> str:
    """The time, to the microsecond, since its time tells one charge from another in a log."""
    return datetime.now(UTC).isoformat(timespec="microseconds")


@dataclass(frozen=True)
class LedgerFile:
    """A ledger as it is on the disk. A damaged one has no `charges`.

    checksum  what the second file says that the ledger's checksum last was
    fault     how the two fall short, as the end of a sentence
    """

    path: Path
    charges: Charges = ()
    checksum: str | None = None
    fault: str = ""

    @classmethod
    def read(cls, path: Path) -> "LedgerFile":
        """Read and check a ledger. It is written before its checksum, so it is read after it."""
        checksum = None
        beside = checksum_file(path)
        if beside.exists():
            with file_errors(beside, "read"):
                checksum = beside.read_bytes().decode(errors="replace").strip()
        if not path.exists():
            return cls(path, (), checksum, "" if checksum is None else "is missing")
        try:
            with file_errors(path, "read"):
                content = _Content.model_validate_json(path.read_bytes())
        except (pydantic.ValidationError, UnicodeError):
            return cls(path, (), checksum, "is damaged")
        charges = content.charges
        if content.checksum != checksum_of(charges):
            return cls(path, (), checksum, "is damaged")
        earlier = (checksum_of(charges[:count]) for count in range(len(charges), -1, -1))
        if checksum is not None and checksum not in earlier:
            return cls(path, charges, checksum, f"does not match {beside.name}")
        return cls(path, charges, checksum)


def checksum_file(ledger: Path) -> Path:
    return ledger.with_suffix(".ledger-checksum")


def write_ledger(path: Path, charges: Charges) -> Entry:
    """Write a ledger and its checksum.

    Returns what a log must say of it, by which a rebuilt ledger is later known to be complete.
    """
    content = _Content(charges=charges, checksum=checksum_of(charges))
    write_file(path, content.model_dump_json(indent=1), private=True)
    write_file(checksum_file(path), content.checksum + "\n", private=True)
    return {"checksum": content.checksum, "charges": len(charges)}


def merged(ledgers: Iterable[Charges]) -> Charges:
    """Every charge once, though several ledgers may hold it. The first ledger keeps its order."""
    charges: dict[tuple[object, int], Charge] = {}
    for ledger in ledgers:
        repeats: Counter[object] = Counter()
        for charge in ledger:
            identity = charge.name or charge
            repeats[identity] += 1
            charges.setdefault((identity, repeats[identity]), charge)
    return tuple(charges.values())


def logged_charges(entries: Iterable[Entry], known: Charges) -> Charges:
    """The charges in these lines that are not among the `known`, without their messages."""
    logged = {}
    for entry in entries:
        with suppress(KeyError, pydantic.ValidationError):
            charge = Charge.model_validate(entry["charge"])
            logged[charge.site, charge.key, charge.time] = charge  # its later line has its name
    for charge in known:
        logged.pop((charge.site, charge.key, charge.time), None)
    return tuple(logged.values())


def names_of(charges: Charges) -> set[str]:
    return {charge.name for charge in charges}


def logged_messages(entries: Iterable[Entry]) -> set[str]:
    """The names of the private messages that these lines show to have been drawn."""
    return {entry["ledger"] for entry in entries if "ledger" in entry}


def named_in(entries: Sequence[Entry], *keys: str) -> set[str]:
    """The names of the messages that these lines have as `asked`, `sent` or `held`."""
    return {Path(entry[key]).stem for entry in entries for key in keys if entry.get(key)}


def kept_messages(
    site_file: Path, site_names: set[str], passed_over: set[str]
) -> dict[str, Request | Reply]:
    """The private messages of these sites in a log's folder, by name, less any that is damaged."""
    messages = {}
    for path in AuditLog.of(site_file).folder.glob("*.json"):
        with suppress(InputError):
            message = None if path.stem in passed_over else read_message(path)
            if not isinstance(message, Request | Reply) or not is_noisy(message):
                continue
            if isinstance(message, Reply) or message.target in site_names:
                messages[stored_name(message)] = message
    return messages


def entries_of(site_files: Iterable[Path]) -> list[Entry]:
    return [entry for file in site_files for entry in AuditLog.of(file).entries()]


@dataclass(frozen=True)
class Ledger:
    """All that binds a site: its own ledger, and those that it kept under other file names."""

    records: SiteRecords

    @property
    def path(self) -> Path:
        """The one that is written to."""
        return self.records.kept_at(".ledger")

    def charges(self) -> Charges:
        """All the charges, with any draw that never finished. Raises Refusal if one may be lost."""
        recorded, entries = self._checked()
        return recorded + logged_charges(entries, recorded)

    def stored(self, question: Question, budget: float) -> Request | Reply | None:
        """The message that was drawn for a question, or None if it has yet to be.

        Raises Refusal if the budget would not allow that. An unfinished draw may be of this very
        message, so it counts only in `draw_once`.
        """
        recorded, _ = self._checked()
        message = _message_for(question, recorded)
        if message is None:
            refuse_unless_affordable(recorded, question.epsilon, budget)
        return message

    def draw_once(
        self, question: Question, budget: float, draw: Callable[[], Request | Reply]
    ) -> Request | Reply:
        """The stored message for a question; or else charge for it, draw it and store it.

        Nobody sees a message before it is charged. A failure tells something, so it is charged too.
        """
        with self.in_turn():
            return Ledger(self.records.found_again())._draw(question, budget, draw)

    @contextmanager
    def in_turn(self) -> Iterator[None]:
        """A lock, with the copies of this site file, and with those that share its ledger."""
        busy = f"{self.path} is in use by another flower-tfl. Try again."
        name = hashlib.sha256(self.records.name.encode()).hexdigest()[:12]
        with (
            locked(self.records.file.with_name(f".{name}.ledger-lock"), busy, LONGEST_WAIT),
            locked(self.path.with_suffix(".ledger-lock"), busy, LONGEST_WAIT),
        ):
            yield

    def log_charge(self, charge: Charge, earlier: Charges, budget: float) -> None:
        """Log a charge, with the count of the `earlier` ones, so that a gap in the logs shows."""
        join_sharers(self.records)
        AuditLog.of(self.records.file).record(
            "charged",
            detail=f"It costs ε = {charge.epsilon:g}.",
            charge=charge.model_dump(exclude={"message"}),
            charges=len(earlier) + 1,
            budget=budget,
            is_shared=self.records.shared is not None,
        )

    def require_claimed(self, charges: Charges) -> None:
        """Raise Refusal if unclaimed records show spending beyond these charges."""
        for file in self.records.unclaimed:
            ledger = LedgerFile.read(file.with_suffix(".ledger"))
            is_counted = len(merged([charges, ledger.charges])) == len(charges)
            unheld = logged_messages(entries_of([file])) - names_of(charges)
            if ledger.fault or unheld or not is_counted:
                raise _unusable(
                    f"{ledger.path}: this ledger's site file is gone, and it may have become "
                    f"{self.records.file.name}. If it is about the same patients, run "
                    f"`{recover_command([self.records.file])} --adopt`. If not, move the files "
                    f"{file.stem}.* to another folder."
                )

    def _draw(
        self, question: Question, budget: float, draw: Callable[[], Request | Reply]
    ) -> Request | Reply:
        earlier = self.charges()
        message = _message_for(question, earlier)
        if message is not None:
            return message
        refuse_unless_affordable(earlier, question.epsilon, budget)
        charge = Charge(**dict(question), time=now(), rho=rho_of(question.epsilon))
        self.log_charge(charge, earlier, budget)
        log = AuditLog.of(self.records.file)
        try:
            message = from_text(to_text(draw()))
        except Exception:
            written = write_ledger(self.path, (*earlier, charge))
            log.record("draw failed", detail="It is paid for all the same.", **written)
            raise
        charge = charge.model_copy(
            update={"name": stored_name(message), "message": to_text(message)}
        )
        log.record(
            "drawn",
            held=message,
            detail=f"It cost ε = {question.epsilon:g}.",
            charge=charge.model_dump(exclude={"message"}),
            **write_ledger(self.path, (*earlier, charge)),
        )
        return message

    def _checked(self) -> tuple[Charges, list[Entry]]:
        """What the ledgers hold, and the logs that they agree with. Raises Refusal."""
        try:
            entries = entries_of([*self.records.files, *sharers(self.records)])
            drawn = logged_messages(entries)
            # A backup that is copied over the folder leaves the messages that came after it.
            logged = named_in(entries, "asked", "sent", "held")
            for file in self.records.files:
                drawn |= set(kept_messages(file, {self.records.name}, passed_over=logged))
            current = LedgerFile.read(self.path)
            others = [LedgerFile.read(path) for path in self.records.others(".ledger")]
            charges = merged(ledger.charges for ledger in (current, *others))
            self.require_claimed(charges)
        except Refusal:
            raise
        except InputError as error:
            raise _unusable(str(error)) from None
        if not self.path.parent.is_dir():
            raise self._incomplete(self.path, "is in a folder that does not exist")
        for ledger in (current, *others):
            if ledger.fault:
                raise self._incomplete(ledger.path, ledger.fault)
        if drawn - names_of(charges):
            fault = "lacks a message that was drawn" if self.path.exists() else "is missing"
            raise self._incomplete(self.path, fault)
        if self.records.shared is not None and len(charges) > len(current.charges):
            raise _unusable(
                f"{self.path}: the ledger lacks what this site spent before the key 'records' "
                f"named it. Run `{recover_command([self.records.file])}` to move that there."
            )
        return charges, entries

    def _incomplete(self, path: Path, fault: str) -> Refusal:
        return _unusable(
            f"{path}: the ledger {fault}, so what the site has spent is not known. Restore the "
            "latest one from a backup, or from where it was before the key 'records' changed; or "
            f"run `{recover_command([self.records.file])}` to rebuild it from the audit log."
        )


def recover_command(site_files: Sequence[Path]) -> str:
    return shlex.join(["flower-tfl", "site", "recover", *map(str, site_files)])


def _unusable(why: str) -> Refusal:
    return Refusal(
        reason("ledger_unusable"), f"{why} Until then the site sends no private message."
    )


def _message_for(question: Question, charges: Charges) -> Request | Reply | None:
    for charge in charges:
        if (charge.key, charge.site) == (question.key, question.site) and charge.message:
            return from_text(charge.message)
    return None


def most_affordable(charges: Charges, budget: float) -> float:
    """The ε of the dearest study that still fits, rounded down."""
    return int(100 * max(epsilon_of(rho_of(budget) - spent(charges)), 0) + 1e-9) / 100


def refuse_unless_affordable(charges: Charges, epsilon: float, budget: float) -> None:
    if spent(charges) + rho_of(epsilon) > rho_of(budget) * (1 + 1e-12):
        raise Refusal(
            reason("over_budget"),
            f"The study costs ε = {epsilon:g}, and what is left of epsilon_budget = {budget:g} "
            f"allows at most ε = {most_affordable(charges, budget):g}.",
        )


# What a site has spent and has left, with all else that a reader of those figures must know.


@dataclass(frozen=True)
class Budget:
    """`fault` says why the ledger cannot be used. `exact_messages` have left without noise."""

    policy: PolicyTable
    charges: tuple[Charge, ...] = ()
    exact_messages: int = 0
    fault: str = ""

    @property
    def spent(self) -> float:
        """What the site has spent, as ε."""
        return epsilon_of(spent(self.charges))

    @property
    def most_affordable(self) -> float:
        return most_affordable(self.charges, self.policy.epsilon_budget)


def read_budget(ledger: Ledger, policy: PolicyTable) -> Budget:
    sent = (entry for log in ledger.records.logs for entry in log.sent_entries())
    exact = len({Path(entry["sent"]).name for entry in sent})
    try:
        return Budget(policy, ledger.charges(), exact)
    except Refusal as refusal:
        return Budget(policy, (), exact, refusal.detail)
