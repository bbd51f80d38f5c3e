"""`flower-tfl check`: all that is wrong or risky at a site, before anything is sent."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from flower_tfl.clients.site import Site, cannot_ask
from flower_tfl.clients.source import REPEATED, Asked, budget_of, ledger_of, stored, study_of
from flower_tfl.data.checks.column import keys_allowing_missing
from flower_tfl.data.checks.problems import Inspection
from flower_tfl.data.inspection import inspect_data, require_rows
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
from flower_tfl.estimation.findings.source_warnings import FEW_CLUSTERS, offer, penalising_mends
from flower_tfl.estimation.findings.target_warnings import (
    about_target,
    loose_caps,
    poor_overlap,
    sparse_events,
)
from flower_tfl.estimation.population import weight_models
from flower_tfl.estimation.samples.compute import BATCHED, showing_progress
from flower_tfl.estimation.samples.designs import Designs, crosstabs, make_designs, within_memory
from flower_tfl.estimation.samples.sample import Sample, seen_means
from flower_tfl.estimation.site_fit import fit_site
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import ReplyGate, refusal_for
from flower_tfl.privacy.private.ledger import refuse_unless_affordable
from flower_tfl.privacy.private.noisy_sums import private_objections, secure_noise
from flower_tfl.privacy.sketches import RowsBehind
from flower_tfl.privacy.trimming import site_sample, trim_target
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.protocol.values import Matrix
from flower_tfl.results.report import local_text
from flower_tfl.results.report.advice import explain, explain_locally, text_of
from flower_tfl.results.report.approval import forecast_message, spending
from flower_tfl.results.report.message_text import (
    FEWEST_PATIENTS,
    Block,
    as_lines,
    request_numbers,
    rules_passed,
)
from flower_tfl.results.report.notice_texts import say
from flower_tfl.round.source import answer_request
from flower_tfl.round.target import prepare_target
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study, at_the_target
from flower_tfl.study.site_file import PolicyTable, SiteFile

EASILY_LOST = 5
"""A level with no more rows than this is missing from a noticeable share of resamples."""

MOST_UNUSABLE = 0.05
"""With a larger share of the rows at fault, the rest say little about the mended data."""

_NOTHING_TO_FIT = ("one_arm", "absent_arm", "beyond_follow_up", "constant_outcome")


@dataclass
class Review:
    opening: list[str]
    errors: list[str] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    risks: list[str] = field(default_factory=list)
    leaving: list[Block] = field(default_factory=list)
    request: Request | None = None
    """What the site would ask, if it was checked as the target."""
    answer: Answer | None = None
    behind: tuple[RowsBehind, Table] | None = None
    is_partial: bool = False
    trimming: list[str] = field(default_factory=list)
    causes: list[Reason] = field(default_factory=list)
    """Why a source would decline, or withhold its outcome model."""
    advice: list[str] = field(default_factory=list)
    declined_outcomes: list[str] = field(default_factory=list)

    def would_gain(self, study: Study) -> bool:
        """From penalised adjustment."""
        return bool(self.causes) and all(penalising_mends(why, study) for why in self.causes)

    def text(self) -> str:
        lines = list(self.opening)
        lines += as_section("The data do not fit the study", self.errors)
        lines += as_section("The site would decline", self.refusals)
        lines += as_section("Further outcomes that it would decline", self.declined_outcomes)
        lines += as_section("What it would trim (for this site's eyes only)", self.trimming)
        lines += as_section("Worth a look", self.risks)
        lines += ["", *self.advice] if self.advice else []
        if not self.errors and not self.refusals:
            lines += [line for block in self.leaving for line in as_lines(block)]
            lines += ["", "The site can take part. Nothing was sent."]
        return "\n".join(lines)


def as_section(title: str, items: list[str]) -> list[str]:
    return ["", f"{title}:", *(f"  - {item}" for item in dict.fromkeys(items))] if items else []


def review(
    study: Study, settings: SiteFile, data: Data, request: Request | None, as_target: bool
) -> Review:
    if study.exchange == "private" and not as_target:
        table = private_table(study, data, settings)
        return review_inspected(study, settings, Inspection(table.place, table), request, False)
    plan = at_the_target(study) if as_target else study
    inspection = inspect_data(plan, data, settings.name, settings)
    if request is not None or not (keys := keys_allowing_missing(study, inspection.incomplete)):
        found = review_inspected(study, settings, inspection, request, as_target)
        return replace(found, advice=list(map(say, offer(study, int(found.would_gain(study))))))
    # What the user would meet next, once the missing values are allowed.
    errors = inspection.details
    del inspection  # a large table is never held twice
    found = review(study.model_copy(update=keys), settings, data, None, as_target)
    found.opening[1:2] = [f"Study fingerprint: {study.fingerprint}", as_if(keys)]
    return replace(found, errors=errors)


def as_if(keys: dict[str, str]) -> str:
    listed = " and ".join(f'{key} = "{value}"' for key, value in keys.items())
    return f"All but the missing values is checked as if the study had {listed}."


def review_inspected(
    study: Study,
    settings: SiteFile,
    inspection: Inspection,
    request: Request | None,
    as_target: bool,
) -> Review:
    name, policy = settings.name, settings.policy
    found = Review(
        [f"Site {name!r}: {inspection.place}", f"Study fingerprint: {study.fingerprint}"]
    )
    found.errors += inspection.details
    is_private = study.exchange == "private"
    if is_private:
        found.causes += private_objections(study, settings, as_target)
        found.refusals += (explain(why, study) for why in found.causes)
    else:
        found.causes += rules.study_objections(study, policy)
        found.refusals += map(text_of, found.causes)
    if (table := inspection.table) is None:
        return found
    of = f"{table.rows + table.dropped:,}"
    if study.eligibility:
        read = table.rows + sum(one.rows for one in table.losses)
        of += f" eligible{f' among {read:,} read' if table.losses else ''}"
    found.opening.append(f"{counted(table.rows, 'usable row')}, of {of}.")
    found.risks += [note.text for note in table.notes]
    if is_private and not as_target:
        found.risks += _private_risks(study, table)
        found.leaving.append(forecast_message(compile_analysis(study), name, as_target))
        return found
    invalid = {one.column for one in inspection.problems if one.code != "missing_values"}
    if found.errors and (
        table.dropped > MOST_UNUSABLE * table.rows or invalid & {study.outcome, study.treatment}
    ):
        found.opening.append("The policy and the models are checked once the data fit the study.")
        return found
    try:
        require_rows(table)
    except Refusal as refusal:
        found.errors.append(str(refusal))
        return found
    if tiny := rules.size_objections(table.rows, 1 if as_target else 2, policy):
        found.refusals += table.why_few_rows
        found.refusals += [text_of(one, study) for one in tiny]
        found.risks = [risk for risk in found.risks if risk not in table.why_few_rows]
        return found

    with showing_progress(BATCHED) as compute:
        sample = within_memory(
            site_sample(study, table, policy, 0, compute), table.place, as_target
        )
        on_rows = partial(compute.progress, f"Checking {name}, rows in this pass")
        sample = replace(sample, on_rows=on_rows)
        # Levels of a column with wrong cells may be rare or absent for that reason alone.
        told = {name for column in invalid for name in _cells_of(sample, column)}
        _review_designs(found, make_designs(sample, name), table, policy, told, as_target)
        if not found.refusals and not found.errors:
            _dry_run(found, sample, table, settings, request, as_target)
        if found.answer and sample.analysis.is_penalised and not nothing_to_fit(sample):
            _review_overlap(found, make_designs(sample, name))
    found.refusals = list(dict.fromkeys(found.refusals))
    return found


def _private_risks(study: Study, table: Table) -> list[str]:
    """A private source answers whatever its rows hold, so only a person can act on these."""
    risks = list(map(say, loose_caps(study, table)))
    for name in (study.treatment, *([study.outcome] if study.family == "binary" else [])):
        if len(np.unique(table.columns[name])) < len(study.levels_of(name)):
            risks.append(
                f"Some level of {name!r} has no usable row. The site would answer and pay all the "
                "same, and the target would learn little."
            )
    return risks


def review_budget(found: Review, site_file: Path, asked: Asked, as_target: bool) -> None:
    """Add what a real site's ledger and installation say. Nothing is drawn."""
    site, study = Site.load(site_file), study_of(asked)
    budget = budget_of(site)
    found.leaving.append(replace(spending(budget), rows=[]))
    if found.causes:
        return
    try:
        if (as_target or isinstance(asked, Request)) and stored(site, asked) is not None:
            found.risks.append(REPEATED)
            return
        refuse_unless_affordable(
            ledger_of(site).charges(), study.epsilon or 0, budget.policy.epsilon_budget
        )
        secure_noise()
    except Refusal as refusal:
        found.refusals.append(explain_locally(refusal, study))


def _review_designs(
    found: Review,
    designs: Designs,
    table: Table,
    policy: PolicyTable,
    told: set[str],
    as_target: bool,
) -> None:
    sample = designs.sample
    if as_target or sample.analysis.is_penalised:  # only the dry run knows what trimming leaves
        found.risks += _design_risks(sample, table, designs, told, as_target)
        return
    gate = ReplyGate(designs, policy)
    objections = gate.objections_to_data()
    if fatal := [one for one in objections if one.code in _NOTHING_TO_FIT]:
        found.causes += objections
        found.refusals += [_explained(one, gate) for one in fatal]
        return
    objections += gate.objections()
    objections = [one for one in objections if not one.names or not told.issuperset(one.names)]
    found.causes += objections
    found.refusals += [_explained(one, gate) for one in objections]
    told.update(name for one in objections for name in one.names)
    found.risks += _design_risks(sample, table, designs, told, as_target)
    _review_fits(found, sample, designs)


def _explained(why: Reason, gate: ReplyGate) -> str:
    refusal = refusal_for(why, gate.patients, gate.objections_to_sums)
    return explain_locally(refusal, gate.sample.study)


def _cells_of(sample: Sample, column: str) -> list[str]:
    return [column, *(f"{column}[{label}]" for label in sample.study.levels_of(column))]


def _design_risks(
    sample: Sample, table: Table, designs: Designs, told: set[str], as_target: bool
) -> list[str]:
    """`told` are the columns and cells that another message has dealt with."""
    study, risks, by_glms = sample.study, [], not sample.analysis.is_penalised
    is_matched = study.needs_tilting and by_glms and not as_target
    tilted = study.model("tilting").variables if is_matched else ()
    explained = {name.partition("[")[0] for name in told} | set(sample.lacking)
    for (factor,), cells in crosstabs(sample, study.profile(study.adjusters).terms):
        if factor.column in sample.lacking:
            continue
        absent, rare = (
            [name for name in cells.names(which & ~cells.is_missing) if name not in told]
            for which in (cells.counts == 0, (cells.counts > 0) & (cells.counts <= EASILY_LOST))
        )
        if absent:
            explained.add(factor.column)
            risks.append(f"No patient has {quoted(absent, 40)}.")
            if factor.column in tilted:
                risks[-1] += " It cannot be tilted to a target that has some."
        if (
            rare
            and by_glms
            and study.bootstrap.scheme == "resample"
            and (as_target or sample.analysis.sends_replicates)
        ):
            merge = ""
            if len(cells.counts) > 2:
                merge = ", or merge those levels with others under [codes] in the study"
            risks.append(
                f"{EASILY_LOST} patients or fewer have {quoted(rare, 40)}, so bootstrap resamples "
                f'will often lose them. Use scheme = "bayesian"{merge}.'
            )
    for role, basis in designs.bases.items():
        model = designs.models[role]
        names = [
            model.names[index]
            for index in basis.redundant
            if not any(
                part.is_flag or part.factor.column in explained for part in model.parts[index]
            )
        ]
        if names and role != "structural" and not (role in ("outcome", "follow_up") and as_target):
            risks.append(f"In the {role} model, {quoted(names)} is constant or collinear here.")
    few = table.clusters is not None and table.clusters < FEW_CLUSTERS
    if few and study.bootstrap.cluster not in told:
        risks.append(
            f"Only {counted(table.clusters or 0, 'cluster')}: intervals may be too narrow."
        )
    return risks + (list(map(say, sparse_events(sample))) if by_glms and not as_target else [])


def _review_fits(found: Review, sample: Sample, designs: Designs) -> None:
    fit = fit_site(designs, sample.shares[None])
    try:
        found.risks += map(text_of, vet_propensity(designs, fit.propensity))
        found.risks += map(say, poor_overlap(sample, propensity_scores(designs, fit.propensity)))
    except Refusal as refusal:
        found.causes.append(refusal.reason)
        found.refusals.append(text_of(refusal.reason))
    if not fit.psi.solution.regular[0]:
        names = leading_terms(designs.models["outcome"], fit.psi.standardised)
        found.risks.append(
            f"Separation in the outcome model: {quoted(names)} predicts the outcome perfectly for "
            "some patients."
        )


def _review_overlap(found: Review, designs: Designs) -> None:
    sample = designs.sample
    pi = weight_models(sample).propensity(designs, sample.shares[None])
    found.risks += map(say, poor_overlap(sample, propensity_scores(designs, pi)))


def _dry_run(
    found: Review,
    sample: Sample,
    table: Table,
    settings: SiteFile,
    request: Request | None,
    as_target: bool,
) -> None:
    """Do the real work, on draws that are thrown away."""
    study, name, policy = sample.study, settings.name, settings.policy
    found.leaving.append(forecast_message(sample.analysis, name, as_target))
    try:
        if as_target:
            undrawn = make_request(study, name, None, "") if sample.analysis.is_private else None
            target = prepare_target(study, table, name, policy, 0, sample.compute, undrawn)
            found.request = target.request
            if sample.analysis.sources_trim:
                merged = trim_target(target.population, policy, target.request).merged
                found.trimming = local_text.of_target(merged, target.request.left_out)
            found.leaving += request_numbers(target.request, None)
            said = map(say, about_target(replace(target, notes=[])))  # those are told in full above
            found.risks += [text.removeprefix("Target: ") for text in said]
            return
        if request is None:
            found.opening.append("Tilting to the target is not checked: that needs its request.")
            if sample.analysis.is_penalised:
                found.opening[-1] += " An answer that omits only what the request does is whole."
            request = _request_of_a_twin(sample)
        cleared = answer_request(request, table, name, policy, 0, sample.compute)
        found.answer, found.behind = cleared.answer, (cleared.rows, table)
        found.causes += [why for why in cleared.answer.cautions if penalising_mends(why, study)]
        if sample.analysis.is_penalised:
            found.is_partial = local_text.is_partial(cleared.answer, request)
            found.trimming = local_text.of_source(cleared.trimmed, cleared.answer, request)
        found.risks += map(text_of, [*cleared.answer.cautions, *cleared.warnings])
        rows = [[column, f"{count:,}"] for column, count in cleared.fewest.items()]
        found.leaving.append(Block("The columns behind them", [], ["", FEWEST_PATIENTS], rows))
        if guards := cleared.answer.guards:
            found.leaving.append(rules_passed(guards, cleared.answer))
    except Refusal as refusal:
        if as_target:
            found.refusals.append(cannot_ask(refusal, table, name, study))
        else:
            found.causes.append(refusal.reason)
            found.refusals.append(explain_locally(refusal, study))
    except InputError as error:
        found.refusals.append(str(error))


def _request_of_a_twin(sample: Sample) -> Request:
    """From a target with this site's own means: the easiest that it could be asked to match."""
    study, means = sample.study, None
    if study.needs_tilting:
        model = study.model("tilting")
        own = seen_means(sample.chunked_if_long.unfilled(model), sample.shares[None])
        means = Matrix(model.names, np.tile(own, (sample.analysis.rows_sent, 1)))
    return make_request(study, "twin", means, "")
