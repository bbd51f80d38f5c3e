"""Sites from whatever a user gives: data files, site files or frames. No Flower."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flower_tfl.clients.site import Site, rehearsal_site
from flower_tfl.data.checks.data_warnings import between_sites
from flower_tfl.data.checks.problems import told_once
from flower_tfl.data.private_table import private_table
from flower_tfl.data.readers.read import Data, stem
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, warn
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.report.notice_texts import like_once
from flower_tfl.study.plan import Study, at_the_target
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import Policy, PolicyTable, SiteFile, load_policy

MOST_TOLD_SINGLY = 8
MOST_VARIANTS = 3

PolicyLike = Mapping[str, Any] | str | os.PathLike[str] | None


def read_policy(policy: PolicyLike) -> PolicyTable | None:
    """A policy from its keys or its file, or None if none is given."""
    if isinstance(policy, Mapping):
        with at("policy"):
            return Policy(**policy)
    if policy is None:
        return None
    if isinstance(policy, str | os.PathLike):
        return load_policy(policy)
    raise InputError(f"policy is a {type(policy).__name__}. Give a mapping of its keys, or a file.")


def is_site_file(data: Data) -> bool:
    return isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == ".toml"


def name_of(path: Path) -> str:
    """A site's name: the one in its site file, or else that of its data file."""
    return SiteFile.load(path).name if is_site_file(path) else stem(path)


def describe_site(
    name: str, data: Data, policy: PolicyTable | None, study: Study | None = None
) -> tuple[SiteFile, Data]:
    """The settings and the data of something given as a site file, a data file or a frame."""
    keys: dict[str, Any] = {}
    if study is not None and study.exchange == "private" and not is_site_file(data):
        policy = _opted_in(policy or PolicyTable(), study)
    if is_site_file(data):
        site = Site.load(data)
        keys = dict(site._settings)
        data = site._read_data()
    keys["name"] = name
    if policy is not None:
        keys["policy"] = policy
    with at(f"site {name!r}"):
        return SiteFile(**keys), data


def _opted_in(policy: PolicyTable, study: Study) -> PolicyTable:
    """A bare table takes part in a private study, unless a given policy says otherwise."""
    keys = {
        "exchanges": ("private",),
        "epsilon_budget": study.epsilon,
        "patient_id": study.bootstrap.cluster,
    }
    unset = {key: value for key, value in keys.items() if key not in policy.model_fields_set}
    return policy.model_copy(update=unset)


def gather_sites(
    study: Study,
    given: Iterable[tuple[str, Data]],
    seed: int,
    policy: PolicyTable | None,
    with_target: bool = True,
) -> list[Site]:
    """Read and check every file before the round: they are all the user's own to mend.

    The first is the target, unless it is not `with_target`.
    """
    checked: list[Site | _ReadSite] = []
    problems: list[str] = []
    for position, (name, data) in enumerate(given):
        if isinstance(data, Site):
            checked.append(data)
            continue
        is_target = with_target and position == 0
        try:
            site = _read_site(study, name, data, policy, is_target)
        except InputError as error:
            problems.append(str(error))
            continue
        checked.append(site)
        if is_target:  # which, unlike a source, must fit every outcome
            further = site.table.further.values()
            problems += [str(table) for table in further if isinstance(table, Refusal)]
    if problems:
        raise InputError("\n".join(problems))

    tables = {site.settings.name: site.table for site in checked if isinstance(site, _ReadSite)}
    comparisons = between_sites(tables)
    sites = []
    source_notes = {}
    for position, entry in enumerate(checked):
        if isinstance(entry, Site):
            sites.append(entry)
            continue
        name = entry.settings.name
        table = replace(entry.table, notes=(*entry.table.notes, *comparisons.get(name, ())))
        sites.append(rehearsal_site(entry.settings, table, seed))
        if position > 0:  # the result carries the target's
            source_notes[name] = _notes(table)
    _warn_of(source_notes)
    return sites


@dataclass(frozen=True)
class _ReadSite:
    settings: SiteFile
    table: Table


def _read_site(
    study: Study, name: str, data: Data, policy: PolicyTable | None, is_target: bool
) -> _ReadSite:
    """Read one site's data as it would in its role. Raises InputError if they do not fit."""
    settings, data = describe_site(name, data, policy, study)
    if study.exchange == "private" and not (is_target or isinstance(data, Table)):
        return _ReadSite(settings, private_table(study, data, settings))
    plan = at_the_target(study) if is_target else study
    return _ReadSite(settings, rehearsal_site(settings, data, 0)._read_table(plan))


def _warn_of(source_notes: dict[str, list[str]]) -> None:
    """Warn of each source's notes; or, if they are many, of each kind of note once."""
    lines = [f"Source {name!r}: {text}" for name, texts in source_notes.items() for text in texts]
    if len(lines) <= MOST_TOLD_SINGLY:
        warn(*like_once(lines))
    else:
        warn(*told_once(source_notes, MOST_VARIANTS))


def _notes(table: Table) -> list[str]:
    """A source's notes on every outcome, with why it would decline a further one."""
    texts = [note.text for note in table.notes]
    for name, further in table.further.items():
        if isinstance(further, Refusal):
            further_texts = [str(further)]
        else:
            further_texts = [note.text for note in further.notes]
        new_texts = [text for text in further_texts if text not in texts]
        texts += [f"For the outcome {name!r}: {text}" for text in new_texts]
    return texts
