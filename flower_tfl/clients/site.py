"""A site: its data, its policy, its secret and its log. Every route goes through this.

First come `Site` and its stand-in for simulations, `RehearsalSite`. Then a site as the target.
A source's side is in `source.py`.
"""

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
from flower_tfl.estimation.samples.compute import BATCHED, Compute, showing_progress
from flower_tfl.estimation.target_fit import Target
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
from flower_tfl.round.target import prepare_outcomes, prepare_target, sharing_fits
from flower_tfl.study.plan import Study, at_the_target, by_outcome, target_keys, with_target_keys
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import PolicyTable, SiteFile

log = logging.getLogger("flower_tfl")


@dataclass(frozen=True, eq=False)
class Site:
    """One institution, as its site file describes it. Make it with `Site.load`."""

    _settings: SiteFile
    _data: Data = field(repr=False)
    _file: Path | None = None

    # Only `load` and `name` are public. The rest is for this package's own routes.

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
        if data is None:
            data = _named_data(path, settings)
        folder = shared_folder(file, settings)
        if folder is not None and not folder.is_dir():
            raise InputError(
                f"{path}: key 'records' names {folder}, which is no folder. If it has been used, "
                "restore it or correct the key. If it is new, make it."
            )
        return cls(settings, data, file)

    @property
    def name(self) -> str:
        return self._settings.name

    # Its data

    def _read_data(self) -> Data:
        """The path, query or frame to read. Data that were given as a function are fetched anew."""
        return self._data() if callable(self._data) else self._data

    def _read_table(self, study: Study) -> Table:
        """The primary outcome's table, with the other outcomes' as its `further`.

        Raises Refusal only if the data do not fit the primary outcome.
        """
        tables = self._read_tables(by_outcome(study))
        primary = usable(tables.pop(study.outcome))
        return replace(primary, further=tables)

    def _read_tables(self, studies: Mapping[str, Study]) -> dict[str, Table | Refusal]:
        """Each outcome's table less its rows of weight 0, or why the data do not fit it."""
        return {
            name: rows_with_weight(studies[name], table) if isinstance(table, Table) else table
            for name, table in self._read_all_rows(studies).items()
        }

    def _read_all_rows(self, studies: Mapping[str, Study]) -> dict[str, Table | Refusal]:
        """As `_read_tables`, with the rows of weight 0. A table that was read before is reused."""
        if isinstance(self._data, Table):
            primary = replace(self._data, further={})
            return {name: self._data.further.get(name, primary) for name in studies}
        return load_tables(studies, self._read_data(), self.name, self._settings)

    # Its own files

    def _site_file(self) -> Path:
        """The path of the site file. A rehearsal has none, and must not ask."""
        assert self._file is not None
        return self._file

    def _own_file(self, suffix: str) -> Path:
        """The path of a file beside the site file: north.toml has north.secret, and so on."""
        return self._site_file().with_suffix(suffix)

    def _peers(self) -> Peers:
        """The sites that it trusts, with the keys that sign and seal its messages."""
        return Peers(self.name, self._site_file(), self._settings.peers)

    def _records(self) -> SiteRecords:
        """Where its secret, its logs and its ledger are kept."""
        file = self._site_file()
        return find_records(self.name, file, shared_folder(file, self._settings))

    def _sent_record(self) -> SentRecord:
        """Its memory of the rows behind the messages that have left."""
        return SentRecord.of(self._records())

    def _sketch(self, rows: Sequence[RowsBehind]) -> bytes:
        """A sketch of the rows behind a message, by which later messages are compared with it."""
        return self._sent_record().sketch(rows)

    # Its seeds

    def _seed(self, role: str, table: Table, question: str, study: Study) -> int:
        """The seed of its bootstrap, which follows from its secret, its rows and the question.

        Where no replicate leaves the site its draws need be no secret, and the seed is fixed.
        """
        if study.exchange != "replicates":
            return rehearsal_seed(0, self.name)
        secret = load_secret(self._records().secret)
        return derive_seed(secret, role, table.digest(), question)

    def _drew_from(self, table: Table, request: Request, study: Study) -> bool:
        """Whether the replicates of a request that it once made were drawn from these rows."""
        return is_commitment_to(request, self._seed("target", table, study.fingerprint, study))

    def _require_secret(self) -> None:
        """Raise InputError if the secret behind its earlier requests is gone."""
        secret = self._records().secret
        if not secret.exists():
            raise InputError(
                f"the secret that it was made with, {secret}, is missing. Restore that file from "
                "a backup, or make a new request and ask the sources again."
            )

    # Its audit log

    def _record(
        self,
        decision: str,
        asked: Request | None = None,
        sent: Request | Reply | None = None,
        detail: str = "",
        held: Request | Reply | None = None,
        **more: object,
    ) -> None:
        """Add an entry to the audit log."""
        AuditLog.of(self._site_file()).record(decision, asked, sent, detail, held, **more)

    def _record_request(self, request: Request, study: Study, detail: str) -> None:
        """Log that a request leaves, with the target's own keys, which no request holds."""
        self._record("requested", sent=request, detail=detail, target_keys=target_keys(study))

    def _study_as_requested(self, request: Request) -> Study | None:
        """The request's study, with the target's own keys as when it last made the request.

        None if the log lacks them.
        """
        entries = [
            entry
            for audit in reversed(self._records().logs)
            for entry in audit.entries()
            if entry.get("request_id") == request.request_id and "target_keys" in entry
        ]
        if not entries:
            return None
        latest = sorted(entries, key=lambda entry: entry["time"])[-1]
        return with_target_keys(request.study, latest["target_keys"])


@dataclass(frozen=True, eq=False)
class RehearsalSite(Site):
    """A site with no files: it has no peers, logs and remembers nothing, and has a known seed."""

    _rehearsal_seed: int = 0

    def _peers(self) -> Peers:
        return Peers(self.name, Path(os.devnull), {})

    def _sketch(self, rows: Sequence[RowsBehind]) -> bytes:
        return b""

    def _seed(self, role: str, table: Table, question: str, study: Study) -> int:
        return rehearsal_seed(self._rehearsal_seed, self.name)

    def _drew_from(self, table: Table, request: Request, study: Study) -> bool:
        """Its seed does not depend on the rows, and so cannot tell."""
        return False

    def _require_secret(self) -> None:
        """It needs none."""

    def _record(self, *entry: object, **more: object) -> None:
        """It keeps no log."""


def rehearsal_site(settings: SiteFile, data: Data | Table, seed: int) -> Site:
    """A site whose draws come from a known seed, and that keeps no log. Never for a real round."""
    return RehearsalSite(settings, data, None, seed)


def _named_data(path: str | os.PathLike[str], settings: SiteFile) -> Data:
    """The query or the data file that a site file names."""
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


def usable(table: Table | Refusal) -> Table:
    """The table itself. Raises the refusal that stands in its place."""
    if isinstance(table, Refusal):
        raise table
    return table


def notes_of(table: Table | None) -> str:
    """All that reading the table gave cause to note, as one text."""
    return "" if table is None else " ".join(note.text for note in table.notes)


def with_notes(refusal: str, table: Table | None) -> str:
    """A refusal, after the notes that give its cause and before the others."""
    if table is None:
        return refusal
    causes = [cause for cause in table.why_few_rows if cause not in refusal]
    others = [note.text for note in table.notes if not note.explains_few_rows]
    return " ".join([*causes, refusal, *others])


# A site as the target


class TargetRefusal(Refusal):
    """Why a site cannot be the target for one `outcome`.

    `explanation` says just that. The detail has the table's notes too, since no result will carry
    them and they may hold the cause.
    """

    def __init__(self, refusal: Refusal, detail: str, outcome: str, explanation: str) -> None:
        super().__init__(refusal.reason, detail)
        self.outcome = outcome
        self.explanation = explanation


def refuse_unless_allowed(site: Site, study: Study) -> None:
    """Raise Refusal if today's policy bars this site as the study's target. No row is read."""
    if study.exchange == "private":
        refuse_if_any(private_objections(study, site._settings, as_target=True))
    _refuse_unless_all_outcomes_allowed(study, site._settings.policy)


def _refuse_unless_all_outcomes_allowed(study: Study, policy: PolicyTable) -> None:
    """Raise Refusal with all that the policy has against the study, or against any outcome."""
    objections = study_objections(study, policy)
    for outcome_study in by_outcome(study).values():
        objections += study_objections(outcome_study, for_one_outcome(policy))
    refuse_if_any(objections)


def as_target(
    site: Site, study: Study, compute: Compute = BATCHED, sent: Request | None = None
) -> Target:
    """Read the site's data, fit the target for each outcome, and make the request.

    With a request that was `sent` earlier, the target is rebuilt as it made that one. Nothing is
    logged, and nothing leaves. Raises Refusal if the site cannot be the target.
    """
    studies = by_outcome(study)
    policy = site._settings.policy
    all_rows = site._read_all_rows(by_outcome(at_the_target(study)))
    tables = {
        name: _target_table(site, studies[name], usable(all_rows[name]), sent) for name in studies
    }
    if study.outcomes and sent is None:
        with _explained(tables[study.outcome], site.name, study):
            _refuse_unless_all_outcomes_allowed(study, policy)
    with showing_progress(compute) as shown:
        shared = sharing_fits(tables, shown)

        def prepare(name: str, leader: str, asked: Request | None) -> Target:
            seed = site._seed("target", tables[leader], study.fingerprint, study)
            outcome_policy = for_one_outcome(policy) if study.outcomes else policy
            with _explained(tables[name], site.name, studies[name], name != study.outcome):
                return prepare_target(
                    studies[name],
                    tables[name],
                    site.name,
                    outcome_policy,
                    seed,
                    shared[name][1],
                    asked,
                )

        if study.outcomes:
            return prepare_outcomes(study, tables, prepare, sent)
        return prepare(study.outcome, study.outcome, sent)


def _target_table(site: Site, study: Study, all_rows: Table, sent: Request | None) -> Table:
    """The rows that the target fits: those of positive weight."""
    table = rows_with_weight(study, all_rows)
    require_rows(table)
    # Before version 0.3, a target's replicates drew its rows of weight 0 too.
    has_weightless = table is not all_rows
    if has_weightless and sent and sent.commitment and site._drew_from(all_rows, sent, study):
        return all_rows
    return table


@contextmanager
def _explained(table: Table, name: str, study: Study, is_further: bool = False) -> Iterator[None]:
    """Turn a Refusal in the block into a TargetRefusal, worded for the site's own eyes."""
    try:
        yield
    except Refusal as refusal:
        explanation = _cannot_ask(refusal, table, name, study)
        which = f"For the outcome {study.outcome!r}: " if is_further else ""
        detail = with_notes(which + explanation, table).strip()
        raise TargetRefusal(refusal, detail, study.outcome, explanation) from None


def _cannot_ask(refusal: Refusal, table: Table, name: str, study: Study) -> str:
    """Say why a site cannot be the target, and whether penalised adjustment would mend that."""
    offers = offer(study, for_target=penalising_mends(refusal.cause, study))
    sentences = [*table.why_few_rows, explain_locally(refusal, study), *map(say, offers)]
    return f"{table.place}: {name!r} cannot be the target. {' '.join(sentences)}"


def resume(site: Site, request: Request, place: object, study: Study | None = None) -> Target:
    """Rebuild the target as it was when it made a request. Errors name `place` as its origin.

    `study` is the request's own, with the keys that concern the target alone.
    """
    with at(place):
        if request.target != site.name:
            raise InputError(
                f"it was made by {request.target!r}, not by {site.name!r}. Give the target's site "
                "file."
            )
        if request.commitment:
            site._require_secret()
        return as_target(site, study or request.study, sent=request)
