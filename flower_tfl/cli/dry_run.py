"""A dry run of one site's real steps, for `flower-tfl check`.

Whether the site answers, why not, and what it leaves out all come from the functions that `request`
and `respond` call. They run on a `DryRunSite`, which has no log and no ledger to write to. Only a
private source is not run, since its answer is noise that must be paid for.

The real steps stop at the first obstacle, and do not remark on what they can bear. So the site's
designs are also examined, for risks and for the obstacles that would come next. That never changes
whether the site is said to answer.

In order: the review, the real steps, their results in words, the examination, and the private
exchange. `check.py` puts these together for each pipeline.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from flower_tfl.clients.site import RehearsalSite, Site, TargetRefusal, as_target
from flower_tfl.clients.source import (
    REPEATED,
    Asked,
    DraftReply,
    budget_of,
    draft_outcomes,
    ledger_of,
    stored,
    study_of,
)
from flower_tfl.data.checks.problems import Inspection
from flower_tfl.data.inspection import require_rows
from flower_tfl.data.private_table import private_table
from flower_tfl.data.readers.read import Data
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, counted, quoted
from flower_tfl.estimation.estimability import (
    leading_terms,
    nothing_to_fit,
    propensity_scores,
    vet_propensity,
)
from flower_tfl.estimation.findings.source_warnings import FEW_CLUSTERS, penalising_mends
from flower_tfl.estimation.findings.target_warnings import (
    about_target,
    loose_caps,
    poor_overlap,
    sparse_events,
)
from flower_tfl.estimation.population import weight_models
from flower_tfl.estimation.samples.compute import BATCHED, showing_progress
from flower_tfl.estimation.samples.designs import Designs, crosstabs, make_designs, within_memory
from flower_tfl.estimation.samples.sample import seen_means
from flower_tfl.estimation.site_fit import fit_site
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import ReplyGate, refusal_for
from flower_tfl.privacy.messages import with_outcomes
from flower_tfl.privacy.private.ledger import refuse_unless_affordable
from flower_tfl.privacy.private.noisy_sums import private_objections, secure_noise
from flower_tfl.privacy.sketches import for_one_outcome
from flower_tfl.privacy.trimming import site_sample, trim_target
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.protocol.values import Matrix
from flower_tfl.results.report import local_text
from flower_tfl.results.report.advice import explain, explain_locally, text_of
from flower_tfl.results.report.approval import spending
from flower_tfl.results.report.message_text import (
    FEWEST_PATIENTS,
    Block,
    request_numbers,
    rules_passed,
)
from flower_tfl.results.report.notice_texts import say
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study, by_outcome
from flower_tfl.study.site_file import PolicyTable, SiteFile

EASILY_LOST = 5
"""A level with no more rows than this is missing from a noticeable share of resamples."""

MOST_UNUSABLE = 0.05
"""With a larger share of the rows at fault, the rest say little about the mended data."""

_NOTHING_TO_FIT = ("one_arm", "absent_arm", "beyond_follow_up", "constant_outcome")
_TILTING_UNCHECKED = "Tilting to the target is not checked: that needs its request."


@dataclass
class Review:
    """What `check` has to say of one outcome at one site. The lists of text are its sections."""

    opening: list[str]
    errors: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    trimming: list[str] = field(default_factory=list)
    risks: list[str] = field(default_factory=list)
    leaving: list[Block] = field(default_factory=list)
    request: Request | None = None
    """What the site would ask, if it was checked as the target."""
    answer: Answer | None = None
    """What it would answer, if it was checked as a source."""
    is_partial: bool = False
    causes: list[Reason] = field(default_factory=list)
    """Why a source would decline, or withhold its outcome model."""

    @property
    def obstacles(self) -> list[str]:
        return self.errors + self.refusals

    def would_gain(self, study: Study) -> bool:
        """Whether penalised adjustment would mend all that a source declines or withholds."""
        return bool(self.causes) and all(penalising_mends(why, study) for why in self.causes)


StepResult = Target | DraftReply | InputError
"""What the real steps make of one outcome: a fitted target, a source's answer, or a refusal."""


@dataclass(frozen=True)
class Case:
    """One outcome at one site, and what the real steps made of it.

    `faulty` are the columns with wrong values, whose rows `table` lacks.
    """

    study: Study
    settings: SiteFile
    table: Table
    faulty: set[str]
    result: StepResult | None

    @property
    def is_refused(self) -> bool:
        return isinstance(self.result, InputError)


# The real steps


@dataclass(frozen=True, eq=False)
class DryRunSite(RehearsalSite):
    """A site whose data have been read already: each outcome's table, or why it has none.

    `_real` is the site that it stands in for, if that has a site file.
    """

    _tables: Mapping[str, Table | Refusal] = field(default_factory=dict)
    _real: Site | None = None

    def _seed(self, role: str, table: Table, question: str, study: Study) -> int:
        """The real site's, so that the same replicates fail; unless it has yet to make a secret."""
        if self._real is not None and self._real._records().secret.exists():
            return self._real._seed(role, table, question, study)
        return super()._seed(role, table, question, study)

    def _read_all_rows(self, studies: Mapping[str, Study]) -> dict[str, Table | Refusal]:
        return {name: self._tables[name] for name in studies}


def dry_run_target(site: DryRunSite, study: Study, sent: Request | None) -> dict[str, StepResult]:
    """Do what `request` does, short of writing the request."""
    try:
        target = as_target(site, study, sent=sent)
        return {study.outcome: target, **target.further}
    except InputError as error:
        if not study.outcomes:
            return {study.outcome: error}
        outcome = error.outcome if isinstance(error, TargetRefusal) else study.outcome
        first_refusal = {outcome: error}

    # The first outcome to be refused has stopped them all, so each is now tried alone.
    policy = for_one_outcome(site._settings.policy)
    site = replace(site, _settings=site._settings.model_copy(update={"policy": policy}))
    results: dict[str, StepResult] = {}
    for outcome_study in by_outcome(study).values():
        results |= dry_run_target(site, outcome_study, None)
    if any(isinstance(result, InputError) for result in results.values()):
        return results
    return {**results, **first_refusal}


def dry_run_source(
    site: DryRunSite, study: Study, request: Request | None
) -> dict[str, StepResult]:
    """Do what `respond` does, short of writing the reply."""
    request = request or _request_of_a_twin(site, study)
    try:
        with showing_progress(BATCHED) as compute:
            drafts, _ = draft_outcomes(site, request, compute)
    except Refusal as refusal:
        return dict.fromkeys(by_outcome(study), refusal)
    return {name: _result_of(draft) for name, draft in drafts.items()}


def _result_of(draft: DraftReply) -> StepResult:
    """The draft if it is an answer; or else its refusal, or the failure that it reports."""
    if draft.cleared is not None:
        return draft
    return draft.refusal or InputError(draft.detail)


def _request_of_a_twin(site: DryRunSite, study: Study) -> Request:
    """The request of a target with this site's own means: the easiest that it could be sent."""
    if not study.needs_tilting:
        return make_request(study, "twin", None, "")
    studies = by_outcome(study)
    twins = {}
    for name, table in site._read_tables(studies).items():
        means = _own_means(studies[name], table, site._settings.policy)
        twins[name] = make_request(studies[name], "twin", means, "")
    return with_outcomes(study, twins.pop(study.outcome), twins)


def _own_means(study: Study, table: Table | Refusal, policy: PolicyTable) -> Matrix:
    """The site's means of the tilting columns, the same in every replicate."""
    model = study.model("tilting")
    if isinstance(table, Refusal) or rules.size_objections(table.rows, 2, policy):
        means: Floats = np.ones(len(model.names))  # it declines before it looks at them
    else:
        sample = within_memory(site_sample(study, table, policy, 0, BATCHED), table.place)
        means = seen_means(sample.chunked_if_long.unfilled(model), sample.shares[None])
    return Matrix(model.names, np.tile(means, (compile_analysis(study).rows_sent, 1)))


# What the real steps gave, in words


def review_exact_policy(
    review: Review, study: Study, outcome_study: Study, settings: SiteFile, is_target: bool
) -> None:
    """Add all that the policy refuses of one outcome, whatever the data hold."""
    of_whole_study = rules.study_objections(study, settings.policy)
    review.causes += [why for why in of_whole_study if why.code == "study_not_approved"]
    review.causes += rules.study_objections(outcome_study, for_one_outcome(settings.policy))
    review.refusals += map(text_of, review.causes)


def _can_be_examined(review: Review, case: Case, parameters: int) -> bool:
    """Whether there are sound rows enough to build designs on. If not, the review says why."""
    study = case.study
    table = case.table
    is_badly_faulty = table.dropped > MOST_UNUSABLE * table.rows
    if review.errors and (is_badly_faulty or case.faulty & {study.outcome, study.treatment}):
        review.opening.append("The policy and the models are checked once the data fit the study.")
        return False
    try:
        require_rows(table)
    except Refusal as refusal:
        review.errors.append(str(refusal))
        return False
    too_small = rules.size_objections(table.rows, parameters, case.settings.policy)
    if too_small and case.is_refused:
        review.refusals += table.why_few_rows
        review.refusals += [text_of(why, study) for why in too_small]
        review.risks = [risk for risk in review.risks if risk not in table.why_few_rows]
        return False
    return True


def review_target(
    review: Review, case: Case, whole_study: Study, trimming: Callable[[Target], list[str]]
) -> None:
    """Add the target's risks, and its request or why it cannot make one."""
    if not _can_be_examined(review, case, parameters=1):
        return
    with _designs(case, is_target=True) as designs:
        explained = _faulty_cells(case)
        if case.study.pipeline.target_fit == "glm":
            review.risks += _glm_risks(designs, case, explained, is_target=True, resamples=True)
        else:
            review.risks += _design_risks(designs, case, explained, is_target=True)
    target = case.result
    if review.obstacles:
        return
    if isinstance(target, TargetRefusal):
        review.refusals.append(target.explanation)
        return
    if not isinstance(target, Target):
        review.refusals.append(str(target))
        return
    # An outcome that was tried alone has a request of its own, which no source would be sent.
    if target.request.study.fingerprint == whole_study.fingerprint:
        review.request = target.request
    review.trimming = trimming(target)
    review.leaving += request_numbers(target.request, None)
    warnings = map(say, about_target(replace(target, notes=[])))  # the notes are told in full
    review.risks += [text.removeprefix("Target: ") for text in warnings]


def trimming_of_target(target: Target) -> list[str]:
    """Say what the target merges and leaves out of its request."""
    merged = trim_target(target.population, target.policy, target.request).merged
    return local_text.of_target(merged, target.request.left_out)


def review_glm_source(review: Review, case: Case, has_request: bool, resamples: bool) -> None:
    """Review a source that answers in full or not at all. `resamples` if it sends replicates."""
    if not _can_be_examined(review, case, parameters=2):
        return
    was_refused_earlier = bool(review.obstacles)
    with _designs(case, is_target=False) as designs:
        if not _examine_glm_source(review, case, designs, resamples):
            return
    if was_refused_earlier:
        return
    if review.refusals and isinstance(case.result, Refusal):
        _add_remaining_reasons(review, case.result, case.study)
        return
    if not has_request:
        review.opening.append(_TILTING_UNCHECKED)
    _add_reply(review, case)


def review_partial_source(review: Review, case: Case, has_request: bool) -> None:
    """Review a source that leaves out what it may not send, and answers the rest."""
    if not _can_be_examined(review, case, parameters=2):
        return
    with _designs(case, is_target=False) as designs:
        review.risks += _design_risks(designs, case, _faulty_cells(case), is_target=False)
        if review.obstacles:
            return
        if not has_request:
            whole = "An answer that omits only what the request does is whole."
            review.opening.append(f"{_TILTING_UNCHECKED} {whole}")
        _add_reply(review, case)
        draft = case.result
        if isinstance(draft, DraftReply) and draft.cleared and draft.request:
            answer = draft.cleared.answer
            review.is_partial = local_text.is_partial(answer, draft.request)
            review.trimming = local_text.of_source(draft.cleared.trimmed, answer, draft.request)
            review.risks += _overlap_risks(designs)


def _add_reply(review: Review, case: Case) -> None:
    """Add a source's answer with its cautions, or why it declines."""
    result = case.result
    if isinstance(result, Refusal):
        review.causes.append(result.reason)
        review.refusals.append(explain_locally(result, case.study))
        return
    if not isinstance(result, DraftReply) or result.cleared is None:
        review.refusals.append(str(result))
        return
    cleared = result.cleared
    answer = cleared.answer
    review.answer = answer
    review.causes += [why for why in answer.cautions if penalising_mends(why, case.study)]
    review.risks += map(text_of, [*answer.cautions, *cleared.warnings])
    rows = [[column, f"{count:,}"] for column, count in cleared.fewest.items()]
    review.leaving.append(Block("The columns behind them", [], ["", FEWEST_PATIENTS], rows))
    if answer.guards:
        review.leaving.append(rules_passed(answer.guards, answer))


def _add_remaining_reasons(review: Review, refusal: Refusal, study: Study) -> None:
    """Add the reasons of the real refusal that the examination has not listed."""
    listed = {why.code for cause in review.causes for why in cause.each}
    for why in refusal.reason.each:
        if why.code not in listed:
            review.causes.append(why)
            review.refusals.append(explain(why, study))


# The examination of a site's designs


@contextmanager
def _designs(case: Case, is_target: bool) -> Iterator[Designs]:
    """The designs of all the site's usable rows, with progress shown while the block runs."""
    name = case.settings.name
    with showing_progress(BATCHED) as compute:
        sample = site_sample(case.study, case.table, case.settings.policy, 0, compute)
        sample = within_memory(sample, case.table.place, is_target)
        on_rows = partial(compute.progress, f"Checking {name}, rows in this pass")
        yield make_designs(replace(sample, on_rows=on_rows), name)


def _faulty_cells(case: Case) -> set[str]:
    """The columns with wrong values, and their levels, which may be rare for that reason alone."""
    levels = {f"{name}[{level}]" for name in case.faulty for level in case.study.levels_of(name)}
    return case.faulty | levels


def _examine_glm_source(review: Review, case: Case, designs: Designs, resamples: bool) -> bool:
    """Add the risks; and if the site declines, each rule that it fails, so that one edit mends all.

    Returns False if there is nothing to fit, beside which nothing else is worth saying.
    """
    explained = _faulty_cells(case)
    if case.is_refused:
        gate = ReplyGate(designs, case.settings.policy)
        objections = gate.objections_to_data()
        fatal = [why for why in objections if why.code in _NOTHING_TO_FIT]
        if fatal:
            review.causes += objections
            review.refusals += [_with_remedies(why, gate) for why in fatal]
            return False
        objections += gate.objections()
        objections = [why for why in objections if not (why.names and explained >= set(why.names))]
        review.causes += objections
        review.refusals += [_with_remedies(why, gate) for why in objections]
        explained.update(name for why in objections for name in why.names)
    review.risks += _glm_risks(designs, case, explained, is_target=False, resamples=resamples)
    review.risks += map(say, sparse_events(designs.sample))
    _examine_fits(review, case, designs)
    return True


def _with_remedies(why: Reason, gate: ReplyGate) -> str:
    refusal = refusal_for(why, gate.patients, gate.objections_to_sums)
    return explain_locally(refusal, gate.sample.study)


def _examine_fits(review: Review, case: Case, designs: Designs) -> None:
    """Fit the GLMs without tilting, and add what they show of overlap and separation."""
    sample = designs.sample
    fit = fit_site(designs, sample.shares[None])
    try:
        review.risks += map(text_of, vet_propensity(designs, fit.propensity))
        review.risks += map(say, poor_overlap(sample, propensity_scores(designs, fit.propensity)))
    except Refusal as refusal:
        if case.is_refused:
            review.causes.append(refusal.reason)
            review.refusals.append(text_of(refusal.reason))
    if not fit.psi.solution.regular[0]:
        names = leading_terms(designs.models["outcome"], fit.psi.standardised)
        review.risks.append(
            f"Separation in the outcome model: {quoted(names)} predicts the outcome perfectly for "
            "some patients."
        )


def _overlap_risks(designs: Designs) -> list[str]:
    """Poor overlap of the arms, by the study's own propensity model on all the usable rows."""
    sample = designs.sample
    if nothing_to_fit(sample):
        return []
    pi = weight_models(sample).propensity(designs, sample.shares[None])
    return [say(notice) for notice in poor_overlap(sample, propensity_scores(designs, pi))]


def _glm_risks(
    designs: Designs, case: Case, explained: set[str], is_target: bool, resamples: bool
) -> list[str]:
    """The design's risks for GLMs, which must match each tilted level and refit each resample."""
    study = case.study
    tilted = study.model("tilting").variables if study.needs_tilting and not is_target else ()
    loses_rare_levels = resamples and study.bootstrap.scheme == "resample"
    return _design_risks(designs, case, explained, is_target, tilted, loses_rare_levels)


def _design_risks(
    designs: Designs,
    case: Case,
    explained: set[str],
    is_target: bool,
    tilted: tuple[str, ...] = (),
    loses_rare_levels: bool = False,
) -> list[str]:
    """Absent and rare levels, collinear columns and few clusters.

    `explained` are the columns and cells that another message has dealt with.
    """
    sample = designs.sample
    study = case.study
    risks = []
    explained_columns = {name.partition("[")[0] for name in explained} | set(sample.lacking)
    for (factor,), cells in crosstabs(sample, study.profile(study.adjusters).terms):
        if factor.column in sample.lacking:
            continue
        is_absent = (cells.counts == 0) & ~cells.is_missing
        is_rare = (cells.counts > 0) & (cells.counts <= EASILY_LOST) & ~cells.is_missing
        absent = [name for name in cells.names(is_absent) if name not in explained]
        rare = [name for name in cells.names(is_rare) if name not in explained]
        if absent:
            explained_columns.add(factor.column)
            risks.append(f"No patient has {quoted(absent, 40)}.")
            if factor.column in tilted:
                risks[-1] += " It cannot be tilted to a target that has some."
        if rare and loses_rare_levels:
            merge = ""
            if len(cells.counts) > 2:
                merge = ", or merge those levels with others under [codes] in the study"
            risks.append(
                f"{EASILY_LOST} patients or fewer have {quoted(rare, 40)}, so bootstrap resamples "
                f'will often lose them. Use scheme = "bayesian"{merge}.'
            )
    told_elsewhere = ("structural", "outcome", "follow_up") if is_target else ("structural",)
    for role, basis in designs.bases.items():
        model = designs.models[role]
        names = [
            model.names[index]
            for index in basis.redundant
            if not any(
                part.is_flag or part.factor.column in explained_columns
                for part in model.parts[index]
            )
        ]
        if names and role not in told_elsewhere:
            risks.append(f"In the {role} model, {quoted(names)} is constant or collinear here.")
    clusters = case.table.clusters
    if (
        clusters is not None
        and clusters < FEW_CLUSTERS
        and study.bootstrap.cluster not in explained
    ):
        risks.append(f"Only {counted(clusters, 'cluster')}: intervals may be too narrow.")
    return risks


# The private exchange, in which no noise may be drawn


def inspect_privately(study: Study, data: Data, name: str, settings: SiteFile) -> Inspection:
    """Read as a private source does, which drops a faulty row and never refuses one."""
    table = private_table(study, data, settings)
    return Inspection(table.place, table)


def review_private_policy(
    review: Review, study: Study, outcome_study: Study, settings: SiteFile, is_target: bool
) -> None:
    """Add all that the policy refuses of a private study, with the way out."""
    review.causes += private_objections(study, settings, is_target)
    review.refusals += [explain(why, study) for why in review.causes]


def review_private_source(review: Review, case: Case, has_request: bool) -> None:
    """Add its risks. It answers whatever its rows hold, so only a person can act on them."""
    study = case.study
    review.risks += map(say, loose_caps(study, case.table))
    names = [study.treatment, study.outcome] if study.family == "binary" else [study.treatment]
    for name in names:
        if len(np.unique(case.table.columns[name])) < len(study.levels_of(name)):
            review.risks.append(
                f"Some level of {name!r} has no usable row. The site would answer and pay all the "
                "same, and the target would learn little."
            )


def review_ledger(review: Review, site: Site, asked: Asked, is_target: bool) -> None:
    """Add what a real site's ledger and installation say. They are only read."""
    study = study_of(asked)
    budget = budget_of(site)
    review.leaving.append(replace(spending(budget), rows=[]))
    if review.causes:
        return
    try:
        if (is_target or isinstance(asked, Request)) and stored(site, asked) is not None:
            review.risks.append(REPEATED)
            return
        charges = ledger_of(site).charges()
        refuse_unless_affordable(charges, study.epsilon or 0, budget.policy.epsilon_budget)
        secure_noise()  # which only looks for the library
    except Refusal as refusal:
        review.refusals.append(explain_locally(refusal, study))
