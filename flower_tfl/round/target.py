"""The paper's Step 1: the target fits its own data, and makes the request."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from flower_tfl.data.table import Table, in_canonical_order
from flower_tfl.errors import InputError
from flower_tfl.estimation.estimability.data_checks import (
    check_structural,
    tallies,
)
from flower_tfl.estimation.findings.subgroups import make_bins, subgroups
from flower_tfl.estimation.missing_covariates import lacking_cautions
from flower_tfl.estimation.population import all_patients, population_of
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.estimation.samples.memory_needed import within_memory
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import make_structural, tilting_means
from flower_tfl.estimation.target_fit import fit_target, follow_up_of, why_it_cannot_ask
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import rules
from flower_tfl.privacy.message_rules import refusal_for, refuse_if_any
from flower_tfl.privacy.messages import as_it_was, cleared_to_ask, release_request
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.result_rules import release_notes
from flower_tfl.privacy.trimming import site_sample, trim_target
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.study.plan import Study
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
    structural = make_structural(population.of_columns(modifiers, table))
    check_structural(structural)
    bins = make_bins(population, too_few)
    own, contribution = fit_target(population, name, bins)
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
        contribution=contribution,
        notes=release_notes(table, policy),
        cautions=(*(() if isinstance(own, Reason) else own.cautions), *lacking_cautions(sample)),
    )
