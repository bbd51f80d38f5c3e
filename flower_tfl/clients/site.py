"""A site: its data, its policy, its secret and its log. Every route goes through this."""

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

from flower_tfl.data.inspection import load_tables, require_rows
from flower_tfl.data.readers.database import Query
from flower_tfl.data.readers.read import Data
from flower_tfl.data.table import Table, rows_with_weight
from flower_tfl.errors import InputError
from flower_tfl.estimation.findings.source_warnings import offer, penalising_mends
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.compute import BATCHED, Compute, showing_progress
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.privacy.message_rules import refuse_if_any
from flower_tfl.privacy.messages import is_commitment_to
from flower_tfl.privacy.peers import Peers
from flower_tfl.privacy.private.noisy_sums import private_objections
from flower_tfl.privacy.rules import study_objections
from flower_tfl.privacy.sent_record import SentRecord
from flower_tfl.privacy.site_records import (
    SiteRecords,
    derive_seed,
    find_records,
    load_secret,
    rehearsal_seed,
    shared_folder,
)
from flower_tfl.privacy.sketches import RowsBehind, for_one_outcome
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.report.advice import explain_locally
from flower_tfl.results.report.notice_texts import say
from flower_tfl.round.outcomes import prepare_outcomes, sharing_fits
from flower_tfl.round.target import prepare_target
from flower_tfl.study.plan import Study, at_the_target, by_outcome, target_keys, with_target_keys
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import SiteFile

log = logging.getLogger("flower_tfl")


@dataclass(frozen=True, eq=False)
class Site:
    """One institution, as its site file describes it. Make it with `Site.load`."""

    _settings: SiteFile
    _data: Data = field(repr=False)
    _file: Path | None = None
    _rehearsal_seed: int | None = None

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, data: Data | Callable[[], Data] = None
    ) -> "Site":
        """Read a site file. The site keeps its secret and its audit log beside it.

        Parameters
        ----------
        path : str or path
        data : path, data frame or function, optional
            In place of the file's `data` or [database]. A function takes no arguments, and is
            called anew for each request.

        Examples
        --------
        >>> _ = Path("north.toml").write_text('name = "north"')
        >>> tfl.Site.load("north.toml", data=lambda: data.target).name
        'north'
        """
        file = Path(path).absolute()
        settings = SiteFile.load(path)
        site = cls(settings, _named_data(path, settings) if data is None else data, file)
        if (folder := shared_folder(file, settings)) is not None and not folder.is_dir():
            raise InputError(
                f"{path}: key 'records' names {folder}, which is no folder. If it has been used, "
                "restore it or correct the key. If it is new, make it."
            )
        return site

    @property
    def name(self) -> str:
        return self._settings.name


def _named_data(path: str | os.PathLike[str], settings: SiteFile) -> Data:
    if settings.database is not None:
        return Query(settings.database, Path(path).absolute())
    if settings.data is None:
        raise InputError(
            f"{path}: key 'data' is missing. Name the site's data file, or add a [database]."
        )
    if "://" in settings.data:  # which is not shown, since it may hold a password
        raise InputError(f"{path}: key 'data' is an address. Give it as 'url' under [database].")
    data = Path(path).parent / Path(settings.data).expanduser()
    if not data.exists():  # perhaps written on Windows
        data = Path(path).parent / settings.data.replace("\\", "/")
    return data.absolute()


def rehearsal_site(settings: SiteFile, data: Data | Table, seed: int) -> Site:
    """A site whose draws come from a known seed, and that keeps no log. Never for a real round."""
    return Site(settings, data, None, seed)


def settings_of(site: Site) -> SiteFile:
    return site._settings


def data_of(site: Site) -> Data:
    return site._data() if callable(site._data) else site._data


def beside(site: Site, suffix: str) -> Path:
    """The path of one of the site's own files: north.toml has north.secret, and so on."""
    return file_of(site).with_suffix(suffix)


def file_of(site: Site) -> Path:
    """The site file, which a rehearsal has none of."""
    assert site._file is not None
    return site._file


def peers_of(site: Site) -> Peers:
    """A rehearsal has none."""
    if site._file is None:
        return Peers(site.name, Path(os.devnull), {})
    return Peers(site.name, site._file, site._settings.peers)


def records_of(site: Site) -> SiteRecords:
    file = file_of(site)
    return find_records(site.name, file, shared_folder(file, site._settings))


def sent_record_of(site: Site) -> SentRecord:
    return SentRecord.of(records_of(site))


def read_table(site: Site, study: Study) -> Table:
    """The primary outcome's, which alone raises Refusal. The others' are its `further`."""
    tables = read_tables(site, by_outcome(study))
    return replace(usable(tables.pop(study.outcome)), further=tables)


def read_tables(site: Site, studies: Mapping[str, Study]) -> dict[str, Table | Refusal]:
    return {
        name: rows_with_weight(studies[name], one) if isinstance(one, Table) else one
        for name, one in _whole_tables(site, studies).items()
    }


def _whole_tables(site: Site, studies: Mapping[str, Study]) -> dict[str, Table | Refusal]:
    if isinstance(table := site._data, Table):
        return {name: table.further.get(name, replace(table, further={})) for name in studies}
    return load_tables(studies, data_of(site), site.name, site._settings)


def usable(table: Table | Refusal) -> Table:
    if isinstance(table, Refusal):
        raise table
    return table


def record(
    site: Site,
    decision: str,
    asked: Request | None = None,
    sent: Request | Reply | None = None,
    detail: str = "",
    held: Request | Reply | None = None,
    **more: object,
) -> None:
    if site._file is not None:
        AuditLog.of(site._file).record(decision, asked, sent, detail, held, **more)


def with_notes(refusal: str, table: Table | None) -> str:
    """A refusal, after the notes that give its cause and before the others."""
    if table is None:
        return refusal
    causes = [cause for cause in table.why_few_rows if cause not in refusal]
    others = [said.text for said in table.notes if not said.explains_few_rows]
    return " ".join([*causes, refusal, *others])


def notes_of(table: Table | None) -> str:
    return "" if table is None else " ".join(note.text for note in table.notes)


def seed_of(site: Site, role: str, table: Table, question: str, study: Study) -> int:
    """Where no replicate leaves a site, its draws need be no secret."""
    if site._rehearsal_seed is not None or study.exchange != "replicates":
        return rehearsal_seed(site._rehearsal_seed or 0, site.name)
    return derive_seed(load_secret(records_of(site).secret), role, table.digest(), question)


def refuse_unless_allowed(site: Site, study: Study) -> None:
    """Raise Refusal if today's policy bars this site as the study's target. No row is read."""
    policy = site._settings.policy
    if study.exchange == "private":
        refuse_if_any(private_objections(study, site._settings, as_target=True))
    objections = study_objections(study, policy)
    for outcome_study in by_outcome(study).values():
        objections += study_objections(outcome_study, for_one_outcome(policy))
    refuse_if_any(objections)


def as_target(
    site: Site, study: Study, compute: Compute = BATCHED, sent: Request | None = None
) -> Target:
    studies, policy = by_outcome(study), site._settings.policy
    wholes = _whole_tables(site, by_outcome(at_the_target(study)))
    tables = {
        name: _target_table(site, studies[name], usable(wholes[name]), sent) for name in studies
    }
    if study.outcomes and sent is None:
        objections = study_objections(study, policy)
        for one in studies.values():
            objections += study_objections(one, for_one_outcome(policy))
        with _explained(tables[study.outcome], site.name, study):
            refuse_if_any(objections)
    with showing_progress(compute) as shown:
        shared = sharing_fits(tables, shown)

        def prepare(name: str, leader: str, asked: Request | None) -> Target:
            seed = seed_of(site, "target", tables[leader], study.fingerprint, study)
            own = for_one_outcome(policy) if study.outcomes else policy
            with _explained(tables[name], site.name, studies[name], name != study.outcome):
                return prepare_target(
                    studies[name], tables[name], site.name, own, seed, shared[name][1], asked
                )

        if study.outcomes:
            return prepare_outcomes(study, tables, prepare, sent)
        return prepare(study.outcome, study.outcome, sent)


def _target_table(site: Site, study: Study, whole: Table, sent: Request | None) -> Table:
    table = rows_with_weight(study, whole)
    require_rows(table)
    if sent and sent.commitment and table is not whole:
        # Before version 0.3, a target's replicates drew its rows of weight 0 too.
        earlier = seed_of(site, "target", whole, study.fingerprint, study)
        if site._rehearsal_seed is None and is_commitment_to(sent, earlier):
            return whole
    return table


@contextmanager
def _explained(table: Table, name: str, study: Study, is_further: bool = False) -> Iterator[None]:
    """No result will carry the table's notes, and they may hold the cause of a refusal."""
    try:
        yield
    except Refusal as refusal:
        which = f"For the outcome {study.outcome!r}: " if is_further else ""
        text = with_notes(which + cannot_ask(refusal, table, name, study), table)
        raise Refusal(refusal.reason, text.strip()) from None


def cannot_ask(refusal: Refusal, table: Table, name: str, study: Study) -> str:
    way = map(say, offer(study, for_target=penalising_mends(refusal.cause, study)))
    said = " ".join([*table.why_few_rows, explain_locally(refusal, study), *way])
    return f"{table.place}: {name!r} cannot be the target. {said}"


def log_request(site: Site, request: Request, study: Study, detail: str) -> None:
    """With the study's keys that concern the target alone, since the request holds none."""
    record(site, "requested", sent=request, detail=detail, target_keys=target_keys(study))


def study_as_requested(site: Site, request: Request) -> Study | None:
    """With the target's own keys as when it last made the request. None if its log lacks them."""
    entries = [
        entry
        for audit in reversed(records_of(site).logs)
        for entry in audit.entries()
        if entry.get("request_id") == request.request_id and "target_keys" in entry
    ]
    if not entries:
        return None
    *_, latest = sorted(entries, key=lambda entry: entry["time"])
    return with_target_keys(request.study, latest["target_keys"])


def sketch_of(site: Site, rows: Sequence[RowsBehind]) -> bytes:
    """Empty in a rehearsal, which keeps no memory."""
    return b"" if site._file is None else sent_record_of(site).sketch(rows)


def resume(site: Site, request: Request, place: object, study: Study | None = None) -> Target:
    """The target as it was when it made a request, which `place` holds.

    `study` is the request's own, with the keys that concern the target alone.
    """
    with at(place):
        if request.target != site.name:
            raise InputError(
                f"it was made by {request.target!r}, not by {site.name!r}. Give the target's site "
                "file."
            )
        if request.commitment and site._file and not (secret := records_of(site).secret).exists():
            raise InputError(
                f"the secret that it was made with, {secret}, is missing. Restore that file from "
                "a backup, or make a new request and ask the sources again."
            )
        return as_target(site, study or request.study, sent=request)
