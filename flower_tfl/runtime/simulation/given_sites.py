"""Sites from whatever a user gives: data files, site files or frames. No Flower."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from flower_tfl.clients.site import Site, rehearsal_site
from flower_tfl.data.checks.data_warnings import between_sites
from flower_tfl.data.private_table import private_table
from flower_tfl.data.readers.read import Data, stem
from flower_tfl.data.split import told_once
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, warn
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.report.notice_texts import like_once
from flower_tfl.study.plan import Study, at_the_target
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import Policy, PolicyTable, SiteFile, load_policy

MOST_TOLD_SINGLY, MOST_VARIANTS = 8, 3

PolicyLike = Mapping[str, Any] | str | os.PathLike[str] | None


def read_policy(policy: PolicyLike) -> PolicyTable | None:
    if isinstance(policy, Mapping):
        with at("policy"):
            return Policy(**policy)
    if policy is None or isinstance(policy, str | os.PathLike):
        return None if policy is None else load_policy(policy)
    raise InputError(f"policy is a {type(policy).__name__}. Give a mapping of its keys, or a file.")


def is_site_file(data: Data) -> bool:
    return isinstance(data, str | os.PathLike) and Path(data).suffix.lower() == ".toml"


def name_of(path: Path) -> str:
    """A site is named in its site file, or else after its data file."""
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
        keys, data = dict(site._settings), site._read_data()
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
    checked: list[Site | tuple[SiteFile, Table]] = []
    problems: list[str] = []
    for name, data in given:
        is_target = with_target and not (checked or problems)
        plan = at_the_target(study) if is_target else study
        if isinstance(data, Site):
            checked.append(data)
            continue
        try:
            settings, data = describe_site(name, data, policy, study)
            if study.exchange == "private" and not (is_target or isinstance(data, Table)):
                checked.append((settings, private_table(study, data, settings)))
            else:
                table = rehearsal_site(settings, data, seed)._read_table(plan)
                checked.append((settings, table))
                if is_target:
                    problems += [
                        str(one) for one in table.further.values() if isinstance(one, Refusal)
                    ]
        except InputError as error:
            problems.append(str(error))
    if problems:
        raise InputError("\n".join(problems))
    shared = between_sites({one[0].name: one[1] for one in checked if not isinstance(one, Site)})
    sites, notes = [], {}
    for position, one in enumerate(checked):
        if isinstance(one, Site):
            sites.append(one)
            continue
        settings, table = one
        table = replace(table, notes=(*table.notes, *shared.get(settings.name, ())))
        sites.append(rehearsal_site(settings, table, seed))
        if position:  # the result carries the target's
            notes[settings.name] = _notes(table)
    each = [f"Source {name!r}: {text}" for name, texts in notes.items() for text in texts]
    warn(*(like_once(each) if len(each) <= MOST_TOLD_SINGLY else told_once(notes, MOST_VARIANTS)))
    return sites


def _notes(table: Table) -> list[str]:
    """A source that does not fit a further outcome declines just that one."""
    texts = [note.text for note in table.notes]
    for name, one in table.further.items():
        own = [str(one)] if isinstance(one, Refusal) else [note.text for note in one.notes]
        texts += [f"For the outcome {name!r}: {text}" for text in own if text not in texts]
    return texts
