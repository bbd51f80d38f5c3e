"""The paper's Step 1: the target fits its own data, and makes the request.

`prepare_target` does both for one outcome. A private request comes first, from `ask_with_noise`,
and the target is then prepared with it. The rest of the file is for a study of several outcomes.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

from flower_tfl.data.table import Table, in_canonical_order
from flower_tfl.errors import InputError
from flower_tfl.estimation.estimability import check_structural, tallies
from flower_tfl.estimation.population import (
    all_patients,
    make_bins,
    population_of,
    subgroups,
    weight_models,
)
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.estimation.samples.designs import within_memory
from flower_tfl.estimation.samples.sample import Sample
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
from flower_tfl.privacy.private.noisy_sums import Noise, private_request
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
        table = in_order_for(study, table)
    if sent is None:
        assert study.exchange != "private", "its request comes from noisy sums alone"
        refuse_if_any(rules.study_objections(study, policy))
        refuse_if_any(rules.size_objections(table.rows, 1, policy))
    with one_blas_thread():
        sample = site_sample(study, table, policy, seed, compute)
        with _placed(table):
            population = population_of(within_memory(sample, "its data", as_target=True), name)
        if sent:
            population = as_it_was(population, sent, policy, table.place)
        with _placed(table):
            return _fit_and_ask(population, table, name, policy, sent)


def ask_with_noise(study: Study, table: Table, name: str, noise: Noise) -> Request:
    """Make a private request. The caller must first have charged the site's ledger."""
    return private_request(study, table, name, noise)


def in_order_for(study: Study, table: Table) -> Table:
    """Sort a site's rows, so that no number depends on their order.

    Not where replicates are exchanged: their draws follow the rows as they were read.
    """
    return table if study.exchange == "replicates" else in_canonical_order(table)


@contextmanager
def _placed(table: Table) -> Iterator[None]:
    """Name the table in an error, and keep at the site why it has no such population."""
    try:
        yield
    except Refusal as refusal:
        stays_here = any(why.code == "no_population" for why in refusal.reason.each)
        if stays_here:
            raise refusal.told_as("target_unusable") from None
        raise refusal from None
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


def _fit_and_ask(
    population: Sample, table: Table, name: str, policy: PolicyTable, sent: Request | None
) -> Target:
    # May the request's means leave?
    described = trim_target(population, policy, sent)
    if sent is None:
        population = cleared_to_ask(population, described, policy)
    sample = all_patients(population)
    study = sample.study

    # M(β), and the target's own fit.
    modifiers = [c for c in sample.analysis.structural.variables if c != study.treatment]
    is_first_order = not weight_models(sample).are_refitted
    structural = make_structural(population.of_columns(modifiers, table), is_first_order)
    check_structural(structural)
    too_few = Patients(population, policy).too_few
    bins = make_bins(population, too_few)
    fit_or_obstacle, moments = fit_target(population, structural, name, bins)
    W, follow_up = follow_up_of(sample, name)
    own = None
    obstacle = None
    cautions = lacking_cautions(sample)
    if isinstance(fit_or_obstacle, Reason):
        obstacle = fit_or_obstacle
        if why := why_it_cannot_ask(sample, obstacle, W):
            raise refusal_for(why, Patients(sample, policy)).told_as("target_unusable")
    else:
        own = fit_or_obstacle
        cautions = [*own.cautions, *cautions]

    # R, and the request.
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
        own=own,
        obstacle=obstacle,
        subgroups=[subgroups(population, column, too_few) for column in study.effect_modifiers],
        bins=bins,
        as_sent=as_sent,
        moments=moments,
        notes=release_notes(table, policy),
        cautions=tuple(cautions),
    )


# Several outcomes in one round. Each is a study of its own, and they share what they can.


Prepare = Callable[[str, str, Request | None], Target]
"""From an outcome, the outcome whose draws it takes, and its request if it has one already."""

_NEAR = (
    "Its rows differ from those of {!r} by a few patients, whom two sets of means would disclose. "
    "So the sources were tilted to that outcome's means."
)


def sharing_fits(tables: Mapping[str, Table], compute: Compute) -> dict[str, tuple[Table, Compute]]:
    """Each outcome's table and Compute. Those with the same rows share one, to solve π and ρ once.

    Each of their tables gains the others' columns, so that rows are sorted and merged alike.
    """
    groups: list[list[str]] = []
    for name, table in tables.items():
        for group in groups:
            if table.has_rows_of(tables[group[0]]):
                group.append(name)
                break
        else:
            groups.append([name])

    shared_fits = {}
    for group in groups:
        columns = {key: values for name in group for key, values in tables[name].columns.items()}
        shared = replace(compute, shared={}) if len(group) > 1 else compute
        for name in group:
            widened = replace(tables[name], columns={**columns, **tables[name].columns})
            shared_fits[name] = widened, shared
    return shared_fits


def prepare_outcomes(
    study: Study, tables: Mapping[str, Table], prepare: Prepare, sent: Request | None
) -> Target:
    """The target for its primary outcome, with the others beside it and one request for all.

    An outcome takes the means and the draws of an earlier one whose rows are the same, or so nearly
    that two sets of means would disclose the difference.
    """
    studies = by_outcome(study)
    primary, *others = studies
    asked = sent.by_outcome() if sent else {}
    targets = {primary: prepare(primary, primary, asked.get(primary))}
    means_from = {primary: primary}

    def with_the_means_of(earlier: str, name: str, request: Request) -> Target:
        request = replace(request, study=studies[name])
        target = prepare(name, earlier, replace(request, means=None))
        return replace(target, request=request)

    for name in others:
        if sent:
            earlier = next(n for n in asked if asked[n].commitment == asked[name].commitment)
            means_from[name] = earlier
            targets[name] = with_the_means_of(earlier, name, asked[name])
            continue
        with_means = list(dict.fromkeys(means_from.values()))
        earlier = next((n for n in with_means if tables[name].has_rows_of(tables[n])), name)
        if earlier == name:
            targets[name] = prepare(name, name, None)
            earlier = next((n for n in with_means if _is_near(targets[name], targets[n])), name)
        means_from[name] = earlier
        if earlier != name:
            targets[name] = with_the_means_of(earlier, name, targets[earlier].request)

    other_requests = {name: targets[name].request for name in others if means_from[name] != primary}
    request = sent or with_outcomes(study, targets[primary].request, other_requests)
    further = {
        name: _finished(targets[name], its_request, _tilted_to(name, request, tables))
        for name, its_request in request.by_outcome().items()
        if name != primary
    }
    return replace(targets[primary], request=request, further=further, plan=study)


def _is_near(target: Target, earlier: Target) -> bool:
    """Whether two outcomes' rows differ by few patients; or there are no means to send twice."""
    rows = rows_behind_request(target)
    earlier_rows = rows_behind_request(earlier)
    return rows is None or earlier_rows is None or are_near(rows, earlier_rows, target.policy)


def _tilted_to(name: str, request: Request, tables: Mapping[str, Table]) -> str | None:
    """The outcome whose means stand for this one's, if its rows are not quite the same."""
    means = {outcome: asked.means for outcome, asked in request.by_outcome().items()}
    its_means = means[name]
    if its_means is None or len(its_means.columns) == 1:
        return None
    as_bytes = its_means.values.tobytes()
    earlier = next(n for n, m in means.items() if m and m.values.tobytes() == as_bytes)
    return None if tables[name].has_rows_of(tables[earlier]) else earlier


def _finished(target: Target, request: Request, tilted_to: str | None) -> Target:
    notes = [_NEAR.format(tilted_to)] if tilted_to else []
    return replace(target, request=request, notes=[*target.notes, *notes])
