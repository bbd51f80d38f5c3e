"""`flower-tfl check` on many sites, and on many outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from flower_tfl.cli.site_check import Review, as_if, as_section, review, review_inspected
from flower_tfl.data.checks.column import keys_allowing_missing
from flower_tfl.data.checks.data_warnings import between_sites
from flower_tfl.data.checks.problems import told_once
from flower_tfl.data.readers.read import Data
from flower_tfl.data.split import Split, inspect_sites
from flower_tfl.errors import InputError, counted, quoted
from flower_tfl.estimation.findings.source_warnings import offer
from flower_tfl.privacy.rules import study_objections
from flower_tfl.privacy.sketches import AnsweredOutcomes, for_one_outcome
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.results.report.advice import text_of
from flower_tfl.results.report.approval import forecast_message
from flower_tfl.results.report.notice_texts import say
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study, by_outcome
from flower_tfl.study.site_file import SiteFile

# `flower-tfl check` on one file of many sites: a line for each, and each kind of finding once.


@dataclass
class SitesReview:
    study: Study
    target: str
    split: Split
    sites: dict[str, Review] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    declined_outcomes: list[str] = field(default_factory=list)

    @property
    def obstacles(self) -> list[str]:
        """What would stop `run`. A source that declines does not, while enough others answer."""
        found = list(self.split.errors)
        if own := self.sites.get(self.target):
            found += [f"{self.target!r} cannot be the target. {one}" for one in own.refusals]
        able = sum(not one.refusals for name, one in self.sites.items() if name != self.target)
        if self.sites and able < self.study.min_sources:
            least = self.study.min_sources
            found.append(f"{counted(able, 'source')} would answer, and min_sources is {least}.")
        return found

    def text(self) -> str:
        lines = [f"{self.split.place}: {counted(len(self.sites), 'site')}"]
        lines += [f"Study fingerprint: {self.study.fingerprint}"]
        lines += [as_if(self.assumed)] if self.assumed else []
        lines += ["", *self._table()]
        refusals = told_once({name: one.refusals for name, one in self.sites.items()})
        # What is risky at a site matters only if it takes part.
        risks = {name: one.risks for name, one in self.sites.items() if not one.refusals}
        lines += as_section("The data do not fit the study", self.split.errors)
        lines += as_section("Sites that would decline", refusals)
        lines += as_section("Further outcomes that sites would decline", self.declined_outcomes)
        lines += as_section("What sites would trim", self._trimming())
        lines += as_section("Worth a look", self.split.notes + told_once(risks) + self._offer())
        if not self.obstacles:
            able = sum(not one.refusals for one in self.sites.values()) - 1
            sources = counted(len(self.sites) - 1, "source")
            lines += ["", f"The study can run, with {able} of {sources}. Nothing was sent."]
        return "\n".join(lines)

    def _offer(self) -> list[str]:
        """Unless the target's refusal has made it."""
        if (own := self.sites.get(self.target)) and own.refusals:
            return []
        lost = sum(one.would_gain(self.study) for one in self.sites.values())
        return list(map(say, offer(self.study, lost)))

    def _trimming(self) -> list[str]:
        """The target's in full, and the sources' in total: the table has each of those."""
        own = self.sites.get(self.target)
        lines = [f"At the target: {' '.join(own.trimming)}"] if own and own.trimming else []
        if answers := [one for one in self.sites.values() if one.answer and one.trimming]:
            used = sum(one.answer.rows for one in answers if one.answer)
            rows = sum(self._rows(name) for name in self.sites if name != self.target)
            lines.append(
                f"The sources' answers would rest on {used:,} of their {counted(rows, 'row')}, "
                f"and {sum(one.is_partial for one in answers)} of {len(answers)} would be partial, "
                "serving only fed_adaptive. `check` on one site's file says why."
            )
        return lines

    def _rows(self, name: str) -> int:
        table = self.split.sites[name].table
        return table.rows if table else 0

    def _table(self) -> list[str]:
        width, lines = max(map(len, ["Site", *self.sites])), []
        for name, found in self.sites.items():
            if found.errors:
                verdict = "does not fit the study"
            elif name == self.target:
                verdict = "cannot be the target" if found.refusals else "the target"
            elif found.answer and found.is_partial:
                aside = self._rows(name) - found.answer.rows
                verdict = f"answers in part, without {quoted(found.answer.left_out)}"
                verdict += f"; sets aside {counted(aside, 'row')}" if aside else ""
            else:
                verdict = "would decline" if found.refusals else "can take part"
            lines.append(f"{name:{width}}  {self._rows(name):11,}  {verdict}")
        return [f"{'Site':{width}}  Usable rows", *lines] if lines else []


def review_sites(
    study: Study, settings: SiteFile, data: Data, column: str, target: str, request: Request | None
) -> SitesReview:
    """Sources are tilted to the `request` if there is one, and else to the target in the file."""
    split = inspect_sites(study, data, column, settings, target)
    if request is None and (keys := keys_allowing_missing(study, split.incomplete)):
        errors = split.errors
        del split  # a large table is never held twice
        later = review_sites(study.model_copy(update=keys), settings, data, column, target, None)
        split = replace(later.split, errors=list(dict.fromkeys(errors + later.split.errors)))
        return replace(later, study=study, split=split, assumed=keys | later.assumed)
    found = SitesReview(study, target, split)
    try:
        study.check_site_names(split.sites)
    except InputError as error:
        split.errors += [str(error)] if split.sites else []
    tables = {name: one.table for name, one in split.sites.items() if one.table}
    shared = between_sites(tables)
    for name in sorted(split.sites, key=lambda name: name != target):
        own, inspection = settings.model_copy(update={"name": name}), split.sites[name]
        site = review_inspected(study, own, inspection, request, name == target)
        site.risks += [one.text for one in shared.get(name, ())]
        if not inspection.problems:  # a site with no row left declines, and the rest go on
            site.refusals, site.errors = site.errors + site.refusals, []
        request = request or site.request
        found.sites[name] = site
    return found


# `flower-tfl check` on a study with further outcomes: each is checked as a study of its own.


def review_outcomes(
    study: Study, settings: SiteFile, data: Data, request: Request | None, as_target: bool
) -> Review:
    """What is wrong with a further outcome stops a target. A source declines just that outcome."""
    if not study.outcomes:
        return review(study, settings, data, request, as_target)
    found = {
        name: review(one, own, data, asked, as_target)
        for name, one, own, asked in _each(study, settings, request)
    }
    _compare(study, settings, found)
    primary = found.pop(study.outcome)
    primary.opening[1] = f"Study fingerprint: {study.fingerprint}"
    primary.leaving[:1] = [forecast_message(compile_analysis(study), settings.name, as_target)]
    for name, own in found.items():
        if as_target:
            primary.errors += _about(name, own.errors, primary.errors)
            primary.refusals += _about(name, own.refusals, primary.refusals)
        else:
            said = primary.errors + primary.refusals
            primary.declined_outcomes += _about(name, own.errors + own.refusals, said)
        primary.trimming += _about(name, own.trimming, primary.trimming)
        primary.risks += _about(name, own.risks, primary.risks)
    if not primary.answer and (others := [name for name, own in found.items() if own.answer]):
        primary.advice.append(f"It would still answer for {', '.join(others)}.")
    return primary


def review_outcomes_by_site(
    study: Study, settings: SiteFile, data: Data, column: str, target: str, request: Request | None
) -> SitesReview:
    if not study.outcomes:
        return review_sites(study, settings, data, column, target, request)
    found = {
        name: review_sites(one, own, data, column, target, asked)
        for name, one, own, asked in _each(study, settings, request)
    }
    for site in found[study.outcome].sites:
        _compare(study, settings, {name: one.sites[site] for name, one in found.items()})
    primary = replace(found.pop(study.outcome), study=study)
    for name, one in found.items():
        faults = {
            site: [text for text in own.errors + own.refusals if not _is_known(primary, site, text)]
            for site, own in one.sites.items()
        }
        primary.split.errors += _about(name, faults.pop(target, []), [])
        primary.declined_outcomes += _about(name, told_once(faults), [])
    return primary


def _is_known(primary: SitesReview, site: str, text: str) -> bool:
    return text in primary.sites[site].errors + primary.sites[site].refusals


def _each(
    study: Study, settings: SiteFile, request: Request | None
) -> Iterator[tuple[str, Study, SiteFile, Request | None]]:
    asked = request.by_outcome() if request else {}
    own = settings.model_copy(update={"policy": for_one_outcome(settings.policy)})
    for name, one in by_outcome(study).items():
        yield name, one, own, asked.get(name)


def _compare(study: Study, settings: SiteFile, reviews: Mapping[str, Review]) -> None:
    """Add what only the outcomes together show."""
    answered = AnsweredOutcomes(settings.policy)
    barred = [
        one for one in study_objections(study, settings.policy) if one.code == "study_not_approved"
    ]
    for found in reviews.values():
        found.refusals += map(text_of, barred)
        try:
            if found.behind and not barred:
                answered.admit(*found.behind)
        except Refusal as refusal:
            found.refusals.append(text_of(refusal.reason))
        if found.refusals:
            found.answer = None


def _about(name: str, texts: list[str], said: list[str]) -> list[str]:
    return [f"For the outcome {name!r}: {text}" for text in texts if text not in said]
