"""Notices in words: a result's warnings, and what it says of sites and estimators.

`protocol/catalogue.toml` has the texts. This file fills them in, then records a result's warnings
from the most serious, and last merges the warnings that are alike, for showing.
"""

from collections.abc import Hashable, Iterable, Sequence
from string import Formatter
from typing import Any

from flower_tfl.data.checks.problems import what_differs, words_and_details
from flower_tfl.errors import counted, quoted
from flower_tfl.estimation.findings.records import (
    DraftFindings,
    Findings,
    Notice,
    NoticeRecord,
    notice,
)
from flower_tfl.protocol.reasons import CATALOGUE, NOTICES, REASONS, SEVERITIES, Reason, Severity
from flower_tfl.results.report.advice import (
    explain,
    lines_for_adaptive,
    lines_for_penalised,
    text_of,
)

MOST_NAMED = 20
"""Up to this many sites are all named."""

NAMED_OF_MANY = 6
"""Of more, this many are named and the rest are counted."""


# One notice


def say(message: Notice) -> str:
    """A notice's text, with its values filled in."""
    return _Wording().say(message)


def some_of(names: list[str], most: int = MOST_NAMED) -> str:
    """All the names, or if there are over `most`, the first few and a count of the rest."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:NAMED_OF_MANY])} and {len(names) - NAMED_OF_MANY:,} more"


class _Wording(Formatter):
    """Python's formats, and these besides:

    {what}             a notice or a reason, in its own words; or a list of further sentences
    {names:quoted}     'a', 'b' and 3 more
    {names:sites}      the same for sites, of which more are named
    {names:listed}     a, b
    {name:name}        one name, without quotes
    {count:#source}    1 source, 2 sources
    {p:p}              p = 0.03, or p < 0.001
    {note:text}        words that came ready made, such as a note on the data; or a list of such
    {why:explained}    a reason and its study, with the advice
    {study:penalised}  the lines to change in the study; and likewise {study:adaptive}
    """

    def say(self, message: Notice) -> str:
        return self.format(NOTICES[message.code].text, **message.values)

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Notice):
            return self.say(value)
        if isinstance(value, Reason):
            return text_of(value)
        if format_spec.startswith("#"):
            return counted(value, format_spec[1:])
        match format_spec:
            case "" if isinstance(value, list):
                return "".join(f" {self.say(sentence)}" for sentence in value)
            case "quoted":
                return quoted(value)
            case "sites":
                return quoted(value, MOST_NAMED if len(value) <= MOST_NAMED else NAMED_OF_MANY)
            case "listed":
                return ", ".join(value)
            case "text" if isinstance(value, list):
                return some_of(value)
            case "name" | "text":
                return str(value)
            case "p":
                return "p < 0.001" if value < 0.001 else f"p = {value:.2g}"
            case "explained":
                return explain(*value)
            case "penalised":
                return lines_for_penalised(value)
            case "adaptive":
                return lines_for_adaptive(value)
        return format(value, format_spec)


class _Outline(_Wording):
    """Words a notice with its names and figures left blank, so that like notices come out equal."""

    _NO_FIGURES = str.maketrans("", "", "0123456789.,%")

    def __init__(self) -> None:
        self.has_ready_made_text = False

    def convert_field(self, value: Any, conversion: str | None) -> Any:
        return "NAME" if conversion == "r" else value

    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, Reason):
            return " ".join(single.code for single in value.each)
        if format_spec in ("quoted", "sites", "name"):
            return "NAME"
        if format_spec == "text":
            self.has_ready_made_text = True
        return super().format_field(value, format_spec).translate(self._NO_FIGURES)


# A result's notices


def put_into_words(draft: DraftFindings) -> Findings:
    """The findings with what they say of sites and estimators. `with_warnings` adds the rest."""
    sites = []
    for site in draft.findings.sites:
        reason, *notes = map(say, draft.sites[site.name])
        sites.append(site.but(reason=reason, notes=notes))
    unanswered = {name: say(why) for name, why in draft.unanswered.items()}
    return draft.findings.but(sites=sites, unanswered=unanswered)


def most_serious_first(warnings: Iterable[Notice]) -> list[Notice]:
    """Warnings of equal severity keep their order."""
    return sorted(warnings, key=lambda warning: SEVERITIES.index(_severity(warning)))


def with_warnings(findings: Findings, warnings: Sequence[Notice]) -> Findings:
    """The findings with these warnings in this order, both as texts and as records."""
    groups: dict[str, int] = {}
    records = []
    for warning in warnings:
        outline = _outline(warning)
        group = None if outline is None else groups.setdefault(outline, len(groups))
        record = NoticeRecord(
            code=_subject(warning).code,
            severity=_severity(warning),
            site=_sites_named(warning, target=findings.sites[0].name),
            text=say(warning),
            group=group,
        )
        records.append(record)
    return findings.but(warnings=[record.text for record in records], notices=records)


def has_warning(findings: Findings, code: str) -> bool:
    """Whether the findings have this warning, which must be one without fields.

    It goes by the text, which a result that was stored without records has too.
    """
    return say(notice(code)) in findings.warnings


def _subject(warning: Notice | Reason) -> Notice | Reason:
    """The warning without any prefix that only says where it arose."""
    if isinstance(warning, Notice) and warning.code in CATALOGUE["prefix"]:
        return _subject(warning.values["what"])
    return warning


def _severity(warning: Notice) -> Severity:
    """A message that is declared without one counts as the most serious, so as to be noticed."""
    subject = _subject(warning)
    declarations = REASONS if isinstance(subject, Reason) else NOTICES
    return declarations[subject.code].severity or SEVERITIES[0]


def _sites_named(warning: Notice, target: str) -> str | None:
    """The sites that a warning is about: no more of them than its text names."""
    match warning.code:
        case "for_outcome":
            return _sites_named(warning.values["what"], target)
        case "at_target":
            return target
        case "at_source":
            return str(warning.values["site"])
    return some_of(warning.values.get("sites", [])) or None


def _outline(warning: Notice) -> str | None:
    """What like warnings have in common. None if its words did not all come from the catalogue."""
    outliner = _Outline()
    outline = outliner.say(warning)
    return None if outliner.has_ready_made_text else outline


# Like warnings, said once


def warnings_once(findings: Findings, texts: Sequence[str] | None = None) -> list[str]:
    """A result's warnings for showing: of those in one group, the first, and how the others differ.

    `texts` are shown in place of the warnings, one for one: the target's own terminal has its notes
    in full. Texts without a group, such as those of an older result, are compared as `like_once`
    compares them.
    """
    if texts is None:
        texts = findings.warnings
    groups = {record.text: record.group for record in findings.notices or []}
    keys: dict[str, Hashable] = {}
    for warning, text in zip(findings.warnings, texts, strict=True):
        group = groups.get(warning)
        keys[text] = _fixed_words(text) if group is None else group
    return _merged(keys)


def like_once(texts: Iterable[str]) -> list[str]:
    """Merge ready-made texts, such as notes on the data, that differ only in names and numbers."""
    return _merged({text: _fixed_words(text) for text in texts})


def _fixed_words(text: str) -> Hashable:
    words, _ = words_and_details(text)
    return words


def _merged(keys: dict[str, Hashable]) -> list[str]:
    """One text for all those with the same key, which repeats no sentence of the first."""
    alike: dict[Hashable, list[str]] = {}
    for text, key in keys.items():
        alike.setdefault(key, []).append(text)
    merged = []
    for first, *others in alike.values():
        differences = [what_differs(text, first) for text in others]
        merged.append(" Likewise: ".join([first, *differences]))
    return merged
