"""Putting a site's ledger together again, from its other ledgers and from the audit logs.

That must never grant budget which may have been spent. So a ledger is rebuilt only from logs that
are complete, as far as the disk can show. Otherwise the rest of the budget is written off.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import chain, combinations, islice
from pathlib import Path

from flower_tfl.errors import InputError, counted, quoted
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.privacy.private.ledger import (
    Charge,
    Charges,
    Entry,
    Ledger,
    LedgerFile,
    checksum_file,
    checksum_of,
    entries_of,
    kept_messages,
    logged_charges,
    logged_messages,
    merged,
    named_in,
    names_of,
    now,
    recover_command,
    spent,
    write_ledger,
)
from flower_tfl.privacy.private.noisy_sums import epsilon_of, rho_of
from flower_tfl.privacy.site_records import SiteRecords, join_sharers, names_used, sharers
from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Answer, Reply, Request
from flower_tfl.storage import file_errors, write_file

WRITTEN_OFF = "(written off)"
_USABLE_CHECKSUM = re.compile("[0-9a-f]{8,64}")
_MOST_GUESSES = 1000


@dataclass(frozen=True)
class Recovered:
    """How many charges the ledger gained from other ledgers, and from the logs."""

    path: Path
    moved: int
    rebuilt: int


@dataclass(frozen=True)
class _Remains:
    """All that is on the disk. The first of the `ledgers` is the one that the sites write to.

    logs      the lines of each site file's log
    messages  the private messages beside those logs that these sites drew, by name
    """

    sites: Sequence[SiteRecords]
    ledgers: Sequence[LedgerFile]
    logs: Mapping[Path, list[Entry]]
    messages: Mapping[str, Request | Reply]

    @property
    def entries(self) -> list[Entry]:
        return list(chain(*self.logs.values()))

    @property
    def surviving(self) -> Charges:
        return merged(ledger.charges for ledger in self.ledgers)


def recover(
    sites: Sequence[SiteRecords], budget: float, no_others: bool, write_off: bool
) -> Recovered:
    """Restore the one ledger of these site files. Raises InputError, and then changes nothing.

    `no_others` is a person's word that no further site file has shared it.
    """
    ledger = Ledger(sites[0])
    with ledger.in_turn():
        remains = _read_remains(sites)
        surviving = remains.surviving
        charges = surviving + _missing_from(surviving, remains.entries, remains)
        for site in sites:
            Ledger(site).require_claimed(charges)
        faulty = [file for file in remains.ledgers if file.fault]
        drawn = logged_messages(remains.entries) | set(remains.messages)
        if faulty or drawn - names_of(surviving):
            is_confirmed = _is_confirmed(remains, charges)
            if not write_off:
                _require_complete(remains, charges, is_confirmed, no_others)
            if not is_confirmed:
                charges += _unlogged_failures(remains, charges)
        rebuilt = len(charges) - len(surviving)
        if write_off:
            unlogged = sorted(set(remains.messages) - names_of(charges))
            lines = [{"ledger": name, "time": now()} for name in unlogged]
            charges += _missing_from(charges, lines, remains)
            charges += _write_off(ledger, charges, remains, budget)
        for site in sites:
            join_sharers(site)
        if faulty or charges != remains.ledgers[0].charges:
            _replace(remains, charges)
        moved = len(surviving) - len(remains.ledgers[0].charges)
        return Recovered(ledger.path, moved, rebuilt)


def _read_remains(sites: Sequence[SiteRecords]) -> _Remains:
    files = [file for site in sites for file in (*site.files, *sharers(site))]
    distinct = {AuditLog.of(file).path.resolve(): file for file in files}.values()
    paths = [sites[0].kept_at(".ledger")]
    paths += [path for site in sites for path in site.others(".ledger")]
    logs = {file: entries_of([file]) for file in distinct}
    messages: dict[str, Request | Reply] = {}
    for file, entries in logs.items():
        received = named_in(entries, "asked") - logged_messages(entries)
        site_names = names_used(file) | {site.name for site in sites}
        messages |= kept_messages(file, site_names, passed_over=received)
    return _Remains(
        sites,
        [LedgerFile.read(path) for path in dict.fromkeys(paths)],
        logs,
        messages,
    )


def _missing_from(known: Charges, entries: Sequence[Entry], remains: _Remains) -> Charges:
    """The charges that these lines show beyond the `known`, in order, with their messages."""
    missing = list(logged_charges(entries, known))
    names = names_of((*known, *missing))
    for entry in entries:
        if "ledger" in entry and entry["ledger"] not in names:
            missing.append(_charge_of_older_line(entry, remains))
            names.add(entry["ledger"])
    for index, charge in enumerate(missing):
        if message := remains.messages.get(charge.name):
            missing[index] = charge.model_copy(update={"message": to_text(message)})
    return tuple(sorted(missing, key=lambda charge: charge.time))


def _charge_of_older_line(entry: Entry, remains: _Remains) -> Charge:
    """The charge for a message of version 0.3, which logged the draw and not the charge."""
    name = entry["ledger"]
    message = remains.messages.get(name)
    related = [
        line
        for line in remains.entries
        if "study" in line
        and (line.get("ledger") == name or (message and line["request_id"] == message.request_id))
    ]
    target = related[0]["target"] if related else ""
    study = related[0]["study"] if related else {}
    epsilon = study.get("epsilon", 0)
    key = site = ""
    if isinstance(message, Request):
        key = f"study-{message.study.fingerprint}"
        site = target = message.target
        study = message.study.model_dump()
        epsilon = message.study.epsilon
    elif message and isinstance(message.content, Answer):
        key = message.request_id
        site = message.site
        epsilon = message.content.epsilon
    return Charge(
        key=key,
        site=site,
        target=target,
        study=_title(study),
        epsilon=epsilon,
        time=entry["time"],
        rho=rho_of(epsilon),
        name=name,
    )


def _title(study: Entry) -> str:
    return str(study.get("name") or study.get("outcome", ""))


def _unlogged_failures(remains: _Remains, charges: Charges) -> Charges:
    """The charges for failed draws of version 0.3, which logged them like any other failure."""
    unfinished = Counter(charge.key for charge in charges if not charge.name)
    failures = []
    for entry in remains.entries:
        study = entry.get("study", {})
        if entry.get("reason") != "internal_error" or study.get("exchange") != "private":
            continue
        unfinished[entry["request_id"]] -= 1
        if entry["request_id"] and unfinished[entry["request_id"]] < 0:
            failure = Charge(
                key=entry["request_id"],
                site=remains.sites[0].name,
                target=entry["target"],
                study=_title(study),
                epsilon=study["epsilon"],
                time=entry["time"],
                rho=rho_of(study["epsilon"]),
            )
            failures.append(failure)
    return tuple(failures)


def _is_confirmed(remains: _Remains, charges: Charges) -> bool:
    """Whether the checksum files show that these were all the charges."""
    if any(file.fault and not _usable_checksum(file) for file in remains.ledgers):
        return False
    return any(_count_at_checksum(file, remains) == len(charges) for file in remains.ledgers)


def _usable_checksum(file: LedgerFile) -> str:
    """One that is cut short still tells ledgers apart."""
    return file.checksum if file.checksum and _USABLE_CHECKSUM.fullmatch(file.checksum) else ""


def _count_at_checksum(file: LedgerFile, remains: _Remains) -> int | None:
    """How many charges the ledger had when its checksum was written. None if nothing fits that."""
    checksum = _usable_checksum(file)
    if not checksum:
        return None
    for entry in remains.entries:
        if str(entry.get("checksum")).startswith(checksum):
            return int(entry["charges"])
    for entries in (remains.entries, *remains.logs.values()):
        for charges in _as_it_may_have_been(file, _missing_from(file.charges, entries, remains)):
            if checksum_of(charges).startswith(checksum):
                return len(charges)
    return None


def _as_it_may_have_been(file: LedgerFile, missing: Charges) -> Iterator[Charges]:
    """The lists of charges that a ledger may have held.

    Version 0.3 timed a charge and its line apart, so a few may differ by a second.
    """
    charges = file.charges + missing
    yield from (charges[:count] for count in range(len(charges), -1, -1))
    places = range(len(file.charges), len(charges))
    guesses = chain(*(combinations(places, count) for count in (1, 2, 3)))
    for earlier in islice(guesses, _MOST_GUESSES):
        yield tuple(
            _a_second_before(charge) if place in earlier else charge
            for place, charge in enumerate(charges)
        )


def _a_second_before(charge: Charge) -> Charge:
    time = datetime.fromisoformat(charge.time) - timedelta(seconds=1)
    return charge.model_copy(update={"time": time.isoformat(timespec="seconds")})


def _require_complete(
    remains: _Remains, charges: Charges, is_confirmed: bool, no_others: bool
) -> None:
    """Raise InputError unless the logs can be shown to hold every charge."""
    command = recover_command([site.file for site in remains.sites])
    doubts = list(_signs_of_more(remains, charges))
    if not is_confirmed:
        doubts += _gaps_in_logs(remains)
    was_shared = any(entry.get("is_shared") for entry in remains.entries)
    is_shared = was_shared or remains.sites[0].shared is not None
    if doubts:
        lines = ["the logs cannot be shown to be whole, so the budget counts as spent.", *doubts]
        if is_shared:
            lines.append(
                "Name every site file that has shared the ledger, in one command. If one has "
                "moved, correct its path in shared.sites too."
            )
        lines.append(
            "Restore what is missing from a backup, if you can, and run this again. If nothing "
            f"else helps, run `{command} --write-off`, which cannot be undone: the site then sends "
            "its stored messages again, and draws no new one within its present budget."
        )
        raise InputError("\n  ".join(lines))
    if is_shared and not (is_confirmed or no_others):
        raise InputError(
            "the ledger has been shared, and no checksum shows that these logs hold all its "
            f"charges: {', '.join(map(str, remains.logs))}. Name any other site file that has "
            f"used it too. If there is none, run `{command} --no-others`."
        )


def _signs_of_more(remains: _Remains, charges: Charges) -> Iterator[str]:
    """Whatever shows that more was spent than these charges."""
    for file in remains.ledgers:
        if file.fault and _usable_checksum(file) and _count_at_checksum(file, remains) is None:
            yield f"{checksum_file(file.path)} is of a ledger that the logs do not add up to."
        with suppress(OSError):
            count = file.path.read_bytes().count(b'"rho"')  # even a damaged ledger shows that
            if count > len(charges):
                yield f"{file.path} had {counted(count, 'charge')}, and they show {len(charges)}."
    most = max((entry.get("charges", 0) for entry in remains.entries), default=0)
    if most > len(charges):
        yield f"The ledger once had {counted(most, 'charge')}, and they show {len(charges)}."
    if unlogged := set(remains.messages) - names_of(charges):
        yield f"No line tells of {quoted(sorted(unlogged), 3)}, in the logs' folders."
    if unpriced := [charge.name for charge in charges if not charge.rho]:
        yield f"No line tells the cost of {quoted(unpriced, 3)}."


def _gaps_in_logs(remains: _Remains) -> Iterator[str]:
    """Whatever shows that a log has lost lines."""
    for file, entries in remains.logs.items():
        log = AuditLog.of(file)
        if entries and log.has_unreadable_line():
            yield f"{log.path} has a line that cannot be read."
        elif not entries and _needs_a_log(file, remains):
            yield f"{log.path} is missing or empty."
    logged = logged_messages(remains.entries)
    unlogged = {
        charge.site for charge in remains.surviving if charge.name and charge.name not in logged
    }
    if unlogged:
        yield f"The ledger has charges of {quoted(sorted(unlogged))} that none of these logs has."


def _needs_a_log(file: Path, remains: _Remains) -> bool:
    """A site file that is new, or newly renamed, has yet to write one."""
    is_named = any(file == site.file for site in remains.sites)
    has_records = any(file.with_suffix(suffix).exists() for suffix in (".ledger", ".audit"))
    return has_records or not is_named or not remains.entries


def _write_off(ledger: Ledger, charges: Charges, remains: _Remains, budget: float) -> Charges:
    """A charge for all that is left of the largest budget that these sites have had."""
    budget = max([budget, *(entry.get("budget", 0) for entry in remains.entries)])
    rest = rho_of(budget) - spent(charges)
    if rest <= 0:
        return ()
    charge = Charge(
        key=WRITTEN_OFF,
        site=ledger.records.name,
        target="",
        study=WRITTEN_OFF,
        epsilon=epsilon_of(rest),
        time=now(),
        rho=rest,
    )
    ledger.log_charge(charge, charges, budget)
    return (charge,)


def _replace(remains: _Remains, charges: Charges) -> None:
    """Write the sites' ledger, and any other that is faulty. A copy of what was there is kept."""
    current, *others = remains.ledgers
    stamp = re.sub(r"\D", "", now())[:20]
    for file in (current, *(other for other in others if other.fault)):
        for path in (file.path, checksum_file(file.path)):
            if file.fault and path.exists():
                with file_errors(path, "read"):
                    content = path.read_bytes()
                write_file(path.with_name(f"{path.name}.{stamp}.old"), content, private=True)
        written = write_ledger(file.path, charges)
    for site in remains.sites:
        detail = f"{current.path} now has {counted(len(charges), 'charge')}."
        AuditLog.of(site.file).record("recovered", detail=detail, **written)
