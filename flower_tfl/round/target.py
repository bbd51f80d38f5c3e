"""The paper's Step 1: the target fits its own data, and makes the request."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from flower_tfl.data.table import Table, in_canonical_order
from flower_tfl.errors import InputError
from flower_tfl.estimation.estimability import check_structural, tallies
from flower_tfl.estimation.population import all_patients, population_of, weight_models
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.estimation.samples.designs import within_memory
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.samples.subgroups import make_bins, subgroups
from flower_tfl.estimation.source_fit import lacking_cautions
from flower_tfl.estimation.structural import make_structural, tilting_means
from flower_tfl.estimation.target_fit import Target, fit_target, follow_up_of, why_it_cannot_ask
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import refusal_for, refuse_if_any
from flower_tfl.privacy.messages import (
    as_it_was,
    cleared_to_ask,
    release_request,
    rows_behind_request,
    with_outcomes,
)
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.result_rules import release_notes
from flower_tfl.privacy.sketches import are_near
from flower_tfl.privacy.trimming import site_sample, trim_target
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.study.plan import Study, by_outcome
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import PolicyTable


def prepare_target(
    study: Study,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
    sent: Request | None = None,
) -> Target:
    """Fit the target's models and make the request, so that no source is asked in vain.

    With a request that was `sent` earlier, the target is rebuilt with the draws that made it.
    That request is not judged again, perhaps by newer rules.
    """
    with at(table.place):
        table = table if study.exchange == "replicates" else in_canonical_order(table)
    if sent is None:
        assert study.exchange != "private", "its request comes from noisy sums alone"
        refuse_if_any(rules.study_objections(study, policy))
        refuse_if_any(rules.size_objections(table.rows, 1, policy))
    with one_blas_thread():
        sample = site_sample(study, table, policy, seed, compute)
        with _placed(table):
            population = population_of(within_memory(sample, "its data", as_target=True), name)
        population = as_it_was(population, sent, policy, table.place) if sent else population
        with _placed(table):
            return _fit_and_ask(population, table, name, policy, sent)


@contextmanager
def _placed(table: Table) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        stays_here = any(one.code == "no_population" for one in refusal.reason.each)
        raise refusal.told_as("target_unusable") if stays_here else refusal from None
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


def _fit_and_ask(
    population: Sample, table: Table, name: str, policy: PolicyTable, sent: Request | None
) -> Target:
    described = trim_target(population, policy, sent)
    population = population if sent else cleared_to_ask(population, described, policy)
    sample, study = all_patients(population), population.study
    patients, too_few = Patients(sample, policy), Patients(population, policy).too_few
    modifiers = [one for one in sample.analysis.structural.variables if one != study.treatment]
    structural = make_structural(
        population.of_columns(modifiers, table), not weight_models(sample).are_refitted
    )
    check_structural(structural)
    bins = make_bins(population, too_few)
    own, moments = fit_target(population, structural, name, bins)
    W, follow_up = follow_up_of(sample, name)
    if isinstance(own, Reason) and (why := why_it_cannot_ask(sample, own, W)):
        raise refusal_for(why, patients).told_as("target_unusable")
    as_sent = replace(population, columns=described.sample.columns)
    R = tilting_means(as_sent, described.left_out) if study.needs_tilting else None
    return Target(
        name=name,
        table=table,
        policy=policy,
        request=sent or release_request(sample, described, name, policy, R),
        sample=sample,
        population=population,
        structural=structural,
        R=R,
        W=W,
        tallies=tallies(sample, follow_up, study.target_data == "all"),
        own=None if isinstance(own, Reason) else own,
        obstacle=own if isinstance(own, Reason) else None,
        subgroups=[subgroups(population, one, too_few) for one in study.effect_modifiers],
        bins=bins,
        as_sent=as_sent,
        moments=moments,
        notes=release_notes(table, policy),
        cautions=(*(() if isinstance(own, Reason) else own.cautions), *lacking_cautions(sample)),
    )


# Several outcomes in one round. Each is a study of its own, and they share what they can.


Prepare = Callable[[str, str, Request | None], Target]
"""From an outcome, the outcome whose draws it takes, and its request if it has one already."""

_NEAR = (
    "Its rows differ from those of {!r} by a few patients, whom two sets of means would disclose. "
    "So the sources were tilted to that outcome's means."
)


def sharing_fits(tables: Mapping[str, Table], compute: Compute) -> dict[str, tuple[Table, Compute]]:
    """Outcomes with the same rows get one Compute, which solves π and ρ once.

    Each of their tables gains the others' columns, so that rows are sorted and merged alike.
    """
    groups: list[list[str]] = []
    for name, table in tables.items():
        group = next((one for one in groups if table.has_rows_of(tables[one[0]])), None)
        if group is None:
            groups.append(group := [])
        group.append(name)
    found = {}
    for group in groups:
        columns = {key: values for name in group for key, values in tables[name].columns.items()}
        shared = replace(compute, shared={}) if len(group) > 1 else compute
        for name in group:
            found[name] = replace(tables[name], columns={**columns, **tables[name].columns}), shared
    return found


def prepare_outcomes(
    study: Study, tables: Mapping[str, Table], prepare: Prepare, sent: Request | None
) -> Target:
    """The target for its primary outcome, with the others beside it and one request for all."""
    studies, first = by_outcome(study), study.outcome

    def following(name: str, leader: str, request: Request) -> Target:
        own = replace(request, study=studies[name])
        return replace(prepare(name, leader, replace(own, means=None)), request=own)

    asked = sent.by_outcome() if sent else {}
    targets = {first: prepare(first, first, asked.get(first))}
    leaders = {first: first}
    for name in list(studies)[1:]:
        if sent:
            leaders[name] = next(n for n in asked if asked[n].commitment == asked[name].commitment)
            targets[name] = following(name, leaders[name], asked[name])
            continue
        known = list(dict.fromkeys(leaders.values()))
        leader = next((one for one in known if tables[name].has_rows_of(tables[one])), None)
        if leader is None:
            targets[name] = prepare(name, name, None)
            leader = next((one for one in known if _is_near(targets[name], targets[one])), name)
        leaders[name] = leader
        if leader != name:
            targets[name] = following(name, leader, targets[leader].request)
    own = {name: targets[name].request for name in studies if leaders[name] != first}
    request = sent or with_outcomes(study, targets[first].request, own)
    further = {
        name: _finished(targets[name], one, _tilted_to(name, request, tables))
        for name, one in request.by_outcome().items()
        if name != first
    }
    return replace(targets[first], request=request, further=further, plan=study)


def _is_near(target: Target, earlier: Target) -> bool:
    """Without means, there is nothing to send twice."""
    one, other = rows_behind_request(target), rows_behind_request(earlier)
    return one is None or other is None or are_near(one, other, target.policy)


def _tilted_to(name: str, request: Request, tables: Mapping[str, Table]) -> str | None:
    """The outcome whose means stand for this one's, if its rows are not quite the same."""
    means = {outcome: one.means for outcome, one in request.by_outcome().items()}
    if (own := means[name]) is None or len(own.columns) == 1:
        return None
    leader = next(n for n, m in means.items() if m and m.values.tobytes() == own.values.tobytes())
    return None if tables[name].has_rows_of(tables[leader]) else leader


def _finished(target: Target, request: Request, tilted_to: str | None) -> Target:
    notes = [_NEAR.format(tilted_to)] if tilted_to else []
    return replace(target, request=request, notes=[*target.notes, *notes])
