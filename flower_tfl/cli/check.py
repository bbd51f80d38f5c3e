"""`flower-tfl check`: all that is wrong or risky at a site, before anything is sent.

It reads the data, puts them through the steps of `dry_run.py`, and reports. First come the steps
that each pipeline takes; then the review of one site, its report, and that of a file of many sites.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

from flower_tfl.cli.dry_run import (
    Case,
    DryRunSite,
    Review,
    StepResult,
    dry_run_source,
    dry_run_target,
    inspect_privately,
    review_exact_policy,
    review_glm_source,
    review_ledger,
    review_partial_source,
    review_private_policy,
    review_private_source,
    review_target,
    trimming_of_target,
)
from flower_tfl.clients.site import Site
from flower_tfl.clients.source import (
    Asked,
)
from flower_tfl.data.checks.column import keys_allowing_missing
from flower_tfl.data.checks.data_warnings import between_sites
from flower_tfl.data.checks.problems import Inspection, told_once
from flower_tfl.data.inspection import inspect_data, table_or_refusal
from flower_tfl.data.readers.read import Data
from flower_tfl.data.split import Split, inspect_sites
from flower_tfl.data.table import Table, rows_with_weight
from flower_tfl.errors import InputError, counted, quoted
from flower_tfl.estimation.findings.source_warnings import offer
from flower_tfl.estimation.target_fit import Target
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Request
from flower_tfl.results.report.approval import forecast_message
from flower_tfl.results.report.message_text import (
    as_lines,
)
from flower_tfl.results.report.notice_texts import say
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.estimator_table import PipelineName
from flower_tfl.study.plan import Study, at_the_target, by_outcome
from flower_tfl.study.site_file import SiteFile

# What differs between pipelines


@dataclass(frozen=True)
class Steps:
    """A pipeline's part in `check`. The defaults suit one that adds no noise.

    review_source     words a source's result; its last argument says whether it had a request
    inspect_source    reads a source's data
    review_policy     lists what the policy refuses
    run_source        runs a source's real steps
    stand_in_request  what the target is fitted to, if its real request may not be made
    target_trimming   says what the request leaves out
    review_records    adds what a real site's own records say
    """

    review_source: Callable[[Review, Case, bool], None]
    inspect_source: Callable[[Study, Data, str, SiteFile], Inspection] = inspect_data
    review_policy: Callable[[Review, Study, Study, SiteFile, bool], None] = review_exact_policy
    run_source: Callable[[DryRunSite, Study, Request | None], dict[str, StepResult]] = (
        dry_run_source
    )
    stand_in_request: Callable[[Study, str], Request | None] = lambda study, name: None
    target_trimming: Callable[[Target], list[str]] = lambda target: []
    review_records: Callable[[Review, Site, Asked, bool], None] = lambda *_: None


_STEPS: dict[PipelineName, Steps] = {
    "replicates": Steps(partial(review_glm_source, resamples=True)),
    "summary": Steps(partial(review_glm_source, resamples=False)),
    "partial": Steps(review_partial_source, target_trimming=trimming_of_target),
    "private": Steps(
        review_private_source,
        inspect_source=inspect_privately,
        review_policy=review_private_policy,
        run_source=lambda site, study, request: {},
        stand_in_request=lambda study, name: make_request(study, name, None, ""),
        review_records=review_ledger,
    ),
}


def steps_of(study: Study) -> Steps:
    return _STEPS[study.pipeline.name]


# One site's outcomes


def review_site(
    study: Study,
    settings: SiteFile,
    inspections: Mapping[str, Inspection],
    request: Request | None,
    is_target: bool,
    real_site: Site | None = None,
) -> dict[str, Review]:
    """Review each outcome, from data that have been read already.

    A source with no `request` is asked one from a target just like itself.
    """
    steps = steps_of(study)
    studies_as_read = by_outcome(at_the_target(study) if is_target else study)
    tables = {
        name: table_or_refusal(studies_as_read[name], inspection, settings)
        for name, inspection in inspections.items()
    }
    site = DryRunSite(settings, None, _tables=tables, _real=real_site)
    if is_target:
        results = dry_run_target(site, study, steps.stand_in_request(study, site.name))
    else:
        results = steps.run_source(site, study, request)

    reviews = {}
    for name, outcome_study in by_outcome(study).items():
        inspection = inspections[name]
        opening = [
            f"Site {site.name!r}: {inspection.place}",
            f"Study fingerprint: {study.fingerprint}",
        ]
        review = Review(opening, errors=inspection.details)
        reviews[name] = review
        review.leaving.append(forecast_message(compile_analysis(study), site.name, is_target))
        steps.review_policy(review, study, outcome_study, settings, is_target)
        if inspection.table is None:
            continue
        review.opening.append(_rows_line(study, inspection.table))
        table = rows_with_weight(outcome_study, inspection.table)
        review.risks += [note.text for note in table.notes]
        faulty = {fault.column for fault in inspection.problems if fault.code != "missing_values"}
        case = Case(outcome_study, settings, table, faulty, results.get(name))
        if is_target:
            review_target(review, case, study, steps.target_trimming)
        else:
            steps.review_source(review, case, request is not None)
        review.refusals = list(dict.fromkeys(review.refusals))
    return reviews


def _rows_line(study: Study, table: Table) -> str:
    """Say how many rows are usable, of how many."""
    total = f"{table.rows + table.dropped:,}"
    if study.eligibility:
        total += " eligible"
        if table.losses:
            read = table.rows + sum(loss.rows for loss in table.losses)
            total += f" among {read:,} read"
    return f"{counted(table.rows, 'usable row')}, of {total}."


# The report of one site


@dataclass
class SiteReport:
    """The review of a site's primary outcome, to which the other outcomes have added theirs."""

    primary: Review
    declined_outcomes: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)

    @property
    def obstacles(self) -> list[str]:
        """What keeps the site from taking part."""
        return self.primary.obstacles

    def text(self) -> str:
        review = self.primary
        lines = list(review.opening)
        lines += _section("The data do not fit the study", review.errors)
        lines += _section("The site would decline", review.refusals)
        lines += _section("Further outcomes that it would decline", self.declined_outcomes)
        lines += _section("What it would trim (for this site's eyes only)", review.trimming)
        lines += _section("Worth a look", review.risks)
        if self.advice:
            lines += ["", *self.advice]
        if not self.obstacles:
            lines += [line for block in review.leaving for line in as_lines(block)]
            lines += ["", "The site can take part. Nothing was sent."]
        return "\n".join(lines)


def check_site(
    study: Study,
    settings: SiteFile,
    data: Data,
    request: Request | None,
    is_target: bool,
    real_site: Site | None,
) -> SiteReport:
    """Check one site. What is wrong with a further outcome stops a target, but not a source.

    `real_site` is the site of a site file, whose secret and records are then read too.
    """
    further = review_outcomes(study, settings, data, request, is_target, real_site)
    primary = further.pop(study.outcome)
    report = SiteReport(primary)
    report.advice += map(say, offer(study, int(primary.would_gain(study))))
    for name, review in further.items():
        if is_target:
            primary.errors += _about(name, review.errors, primary.errors)
            primary.refusals += _about(name, review.refusals, primary.refusals)
        else:
            report.declined_outcomes += _about(name, review.obstacles, primary.obstacles)
        primary.trimming += _about(name, review.trimming, primary.trimming)
        primary.risks += _about(name, review.risks, primary.risks)
    answered = [name for name, review in further.items() if review.answer]
    if answered and not primary.answer:
        report.advice.append(f"It would still answer for {', '.join(answered)}.")
    if real_site is not None:
        asked = request if request and not is_target else study
        steps_of(study).review_records(primary, real_site, asked, is_target)
    return report


def review_outcomes(
    study: Study,
    settings: SiteFile,
    data: Data,
    request: Request | None,
    is_target: bool,
    real_site: Site | None,
) -> dict[str, Review]:
    """Read a site's data, and review each outcome.

    If missing values stop a study that can still be edited, the rest is reviewed as if they were
    allowed, since that is what the user would meet next.
    """
    inspect = inspect_data if is_target else steps_of(study).inspect_source
    studies = by_outcome(at_the_target(study) if is_target else study)
    inspections = {
        name: inspect(outcome_study, data, settings.name, settings)
        for name, outcome_study in studies.items()
    }
    keys = {} if request else _keys_to_assume(study, inspections[study.outcome].incomplete)
    if not keys:
        return review_site(study, settings, inspections, request, is_target, real_site)
    errors = {name: inspection.details for name, inspection in inspections.items()}
    del inspections  # a large table is never held twice
    lenient = study.model_copy(update=keys)
    reviews = review_outcomes(lenient, settings, data, None, is_target, real_site)
    for name, review in reviews.items():
        review.opening[1:2] = [f"Study fingerprint: {study.fingerprint}", _as_if(keys)]
        review.errors = errors[name]
        if review.errors:
            review.answer = None
    return reviews


def _keys_to_assume(study: Study, incomplete: Iterable[str]) -> dict[str, str]:
    """The keys that would allow these columns' missing values, if every outcome can have them."""
    keys = keys_allowing_missing(study, incomplete)
    try:
        by_outcome(study.model_copy(update=keys))
    except InputError:
        return {}
    return keys


def _as_if(keys: dict[str, str]) -> str:
    listed = " and ".join(f'{key} = "{value}"' for key, value in keys.items())
    return f"All but the missing values is checked as if the study had {listed}."


def _section(title: str, items: list[str]) -> list[str]:
    """A heading and each distinct item; or nothing, if there is none."""
    if not items:
        return []
    return ["", f"{title}:", *(f"  - {item}" for item in dict.fromkeys(items))]


def _about(outcome: str, texts: list[str], told: list[str]) -> list[str]:
    """The texts that have not been told of the primary outcome, marked as this outcome's."""
    return [f"For the outcome {outcome!r}: {text}" for text in texts if text not in told]


# One file of many sites: a line for each, and each kind of finding once


@dataclass
class NetworkReport:
    """`sites` has the primary outcome's reviews. `assumed` are keys that the study lacks."""

    study: Study
    target: str
    split: Split
    sites: dict[str, Review] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    declined_outcomes: list[str] = field(default_factory=list)

    @property
    def obstacles(self) -> list[str]:
        """What would stop `run`. A source that declines does not, while enough others answer."""
        obstacles = list(self.split.errors)
        obstacles += [
            f"{self.target!r} cannot be the target. {text}" for text in self._target_refusals
        ]
        answering = self._answering_sources
        least = self.study.min_sources
        if self.sites and answering < least:
            obstacles.append(
                f"{counted(answering, 'source')} would answer, and min_sources is {least}."
            )
        return obstacles

    @property
    def _target_refusals(self) -> list[str]:
        return self.sites[self.target].refusals if self.target in self.sites else []

    @property
    def _answering_sources(self) -> int:
        return sum(not site.refusals for name, site in self.sites.items() if name != self.target)

    def text(self) -> str:
        lines = [f"{self.split.place}: {counted(len(self.sites), 'site')}"]
        lines.append(f"Study fingerprint: {self.study.fingerprint}")
        if self.assumed:
            lines.append(_as_if(self.assumed))
        lines += ["", *self._table()]
        refusals = told_once({name: site.refusals for name, site in self.sites.items()})
        # What is risky at a site matters only if it takes part.
        risks = {name: site.risks for name, site in self.sites.items() if not site.refusals}
        lines += _section("The data do not fit the study", self.split.errors)
        lines += _section("Sites that would decline", refusals)
        lines += _section("Further outcomes that sites would decline", self.declined_outcomes)
        lines += _section("What sites would trim", self._trimming())
        lines += _section("Worth a look", self.split.notes + told_once(risks) + self._offer())
        if not self.obstacles:
            answering = self._answering_sources
            sources = counted(len(self.sites) - 1, "source")
            lines += ["", f"The study can run, with {answering} of {sources}. Nothing was sent."]
        return "\n".join(lines)

    def _offer(self) -> list[str]:
        """The offer of penalised adjustment, unless the target's refusal has made it."""
        if self._target_refusals:
            return []
        would_gain = sum(site.would_gain(self.study) for site in self.sites.values())
        return list(map(say, offer(self.study, would_gain)))

    def _trimming(self) -> list[str]:
        """What the target trims, in full, and the sources in total: the table has each of those."""
        lines = []
        target = self.sites.get(self.target)
        if target and target.trimming:
            lines.append(f"At the target: {' '.join(target.trimming)}")
        sources = [site for site in self.sites.values() if site.answer and site.trimming]
        if sources:
            used = sum(site.answer.rows for site in sources if site.answer)
            rows = sum(self._rows(name) for name in self.sites if name != self.target)
            partial = sum(site.is_partial for site in sources)
            lines.append(
                f"The sources' answers would rest on {used:,} of their {counted(rows, 'row')}, "
                f"and {partial} of {len(sources)} would be partial, "
                "serving only fed_adaptive. `check` on one site's file says why."
            )
        return lines

    def _rows(self, name: str) -> int:
        table = self.split.sites[name].table
        return table.rows if table else 0

    def _table(self) -> list[str]:
        if not self.sites:
            return []
        width = max(map(len, ["Site", *self.sites]))
        lines = [f"{'Site':{width}}  Usable rows"]
        for name in self.sites:
            lines.append(f"{name:{width}}  {self._rows(name):11,}  {self._verdict(name)}")
        return lines

    def _verdict(self, name: str) -> str:
        """What a site would do, in a few words."""
        site = self.sites[name]
        if site.errors:
            return "does not fit the study"
        if name == self.target:
            return "cannot be the target" if site.refusals else "the target"
        if not (site.answer and site.is_partial):
            return "would decline" if site.refusals else "can take part"
        verdict = f"answers in part, without {quoted(site.answer.left_out)}"
        set_aside = self._rows(name) - site.answer.rows
        if set_aside:
            verdict += f"; sets aside {counted(set_aside, 'row')}"
        return verdict


def check_network(
    study: Study, settings: SiteFile, data: Data, column: str, target: str, request: Request | None
) -> NetworkReport:
    """Check each site in a file. Sources are tilted to the `request`, or else to the file's target.

    Missing values are dealt with as in `review_outcomes`.
    """
    splits = {
        outcome: inspect_sites(outcome_study, data, column, settings, target)
        for outcome, outcome_study in by_outcome(study).items()
    }
    keys = {} if request else _keys_to_assume(study, splits[study.outcome].incomplete)
    if not keys:
        return _report_on_splits(study, settings, splits, target, request)
    errors = splits[study.outcome].errors
    del splits  # a large table is never held twice
    report = check_network(study.model_copy(update=keys), settings, data, column, target, None)
    split = replace(report.split, errors=list(dict.fromkeys(errors + report.split.errors)))
    return replace(report, study=study, split=split, assumed=keys | report.assumed)


def _report_on_splits(
    study: Study,
    settings: SiteFile,
    splits: Mapping[str, Split],
    target: str,
    request: Request | None,
) -> NetworkReport:
    """Review every site, the target first. `splits` has the file as read for each outcome."""
    split = splits[study.outcome]
    report = NetworkReport(study, target, split)
    try:
        study.check_site_names(split.sites)
    except InputError as error:
        if split.sites:
            split.errors.append(str(error))
    tables = {name: site.table for name, site in split.sites.items() if site.table}
    comparisons = between_sites(tables)
    further_obstacles: dict[str, dict[str, list[str]]] = {outcome: {} for outcome in study.outcomes}
    for name in sorted(split.sites, key=lambda name: name != target):
        inspections = {outcome: splits[outcome].sites[name] for outcome in splits}
        site_settings = settings.model_copy(update={"name": name})
        further = review_site(study, site_settings, inspections, request, name == target)
        primary = further.pop(study.outcome)
        primary.risks += [note.text for note in comparisons.get(name, ())]
        if not split.sites[name].problems:  # a site with no row left declines, and the rest go on
            primary.refusals = primary.obstacles
            primary.errors = []
        request = request or primary.request
        report.sites[name] = primary
        for outcome, review in further.items():
            new = [text for text in review.obstacles if text not in primary.obstacles]
            further_obstacles[outcome][name] = new
    for outcome, by_site in further_obstacles.items():
        split.errors += _about(outcome, by_site.pop(target, []), [])
        report.declined_outcomes += _about(outcome, told_once(by_site), [])
    return report
