"""The target's own part: its fits, and the request."""

import numpy as np

from flower_tfl.data.order import in_canonical_order
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError
from flower_tfl.estimation.estimability.data_checks import (
    check_structural,
    nothing_to_fit,
    tallies,
    too_few_clusters,
)
from flower_tfl.estimation.findings.subgroups import make_bins, subgroups
from flower_tfl.estimation.missing_covariates import lacking_cautions
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.compute import BATCHED, Compute
from flower_tfl.estimation.samples.memory_needed import within_memory
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import make_structural, tilting_means
from flower_tfl.estimation.target_fit import fit_target, follow_up_of
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import request_rules, rules
from flower_tfl.privacy.missing_values import site_sample
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.refusing import refusal_for, refuse_if_any
from flower_tfl.privacy.result_rules import release_notes
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason, together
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
    """
    with at(table.place):
        table = table if study.exchange == "replicates" else in_canonical_order(table)
    sample = sent and _as_it_was(site_sample(study, table, policy, seed, compute), sent, table)
    try:
        if sent is None:
            refuse_if_any(rules.study_objections(study, policy))
            refuse_if_any(rules.size_objections(table.rows, 1, policy))
        with one_blas_thread():
            sample = sample or site_sample(study, table, policy, seed, compute)
            return _prepare(
                within_memory(sample, "its data", as_target=True), table, name, policy, sent
            )
    except Refusal:
        raise
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


def _as_it_was(sample: Sample, sent: Request, table: Table) -> Sample:
    schemes = {
        request_rules.commitment(one): one for one in (sample.with_continuous_weights(), sample)
    }
    if sent.commitment not in schemes:
        raise InputError(
            f"the target's data ({table.place}) or its secret have changed since this request was "
            "made. Restore them, or make a new request and ask the sources again."
        )
    sample = schemes[sent.commitment]
    if sent.means:
        then, now = sent.means.values, tilting_means(sample)[: len(sent.means.values)]
        if (np.abs(then - now) > 1e-9 * np.abs(now).max(axis=0)).any():  # masked rows pass
            raise InputError(
                f"the target's data ({table.place}) have changed since this request was made. "
                "Restore them, or make a new request and ask the sources again."
                if not sample.analysis.sends_replicates
                else "the target's replicates no longer give this request's means. Use the NumPy "
                "version that made it, or make a new request."
            )
    return sample


def _prepare(
    sample: Sample, table: Table, name: str, policy: PolicyTable, sent: Request | None
) -> Target:
    study, patients = sample.study, Patients(sample, policy)
    if sent is None:  # a request that has left is not judged again, perhaps by newer rules
        t = sample.basis(sample.analysis.tilting) if study.needs_tilting else None
        refuse_if_any(too_few_clusters(sample) + request_rules.objections(patients, t), patients)
        if request_rules.needs_continuous_weights(patients, t):
            sample = sample.with_continuous_weights()
        del t  # a large site needs the room
    modifiers = [one for one in sample.analysis.structural.variables if one != study.treatment]
    structural = make_structural(sample.of_columns(modifiers, table))
    check_structural(structural)

    bins = make_bins(sample, patients.too_few)
    own = fit_target(sample, name, bins)
    if isinstance(own, Reason) and not study.needs_outcome_models:
        why = together([own, reason("needs_fed_adaptive")])
        raise refusal_for(why, patients).told_as("target_unusable")
    W, follow_up = follow_up_of(sample, name)
    if (
        isinstance(own, Reason)
        and study.horizon is not None
        and study.target_data == "all"
        and not W.any()
    ):
        why = next((one for one in nothing_to_fit(sample) if one.code == "beyond_follow_up"), own)
        raise refusal_for(why, patients).told_as("target_unusable")
    R = tilting_means(sample) if study.needs_tilting else None
    return Target(
        name=name,
        table=table,
        policy=policy,
        request=sent or request_rules.release_request(sample, name, patients, R),
        sample=sample,
        structural=structural,
        R=R,
        W=W,
        tallies=tallies(sample, follow_up, study.target_data == "all"),
        own=None if isinstance(own, Reason) else own,
        obstacle=own if isinstance(own, Reason) else None,
        subgroups=[subgroups(sample, one, patients.too_few) for one in study.effect_modifiers],
        bins=bins,
        notes=release_notes(table, policy),
        cautions=(*(() if isinstance(own, Reason) else own.cautions), *lacking_cautions(sample)),
    )
