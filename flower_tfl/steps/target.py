"""The target's own part: its fits, and the request."""

from dataclasses import replace

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.findings.model_check import bin_contrasts
from flower_tfl.findings.subgroups import Bins, make_bins, subgroups
from flower_tfl.findings.target import Target
from flower_tfl.gate import request as request_gate
from flower_tfl.gate import rules
from flower_tfl.gate.patients import Patients
from flower_tfl.gate.result import release_notes
from flower_tfl.method.site import SiteFit, fit_site
from flower_tfl.method.structural import G, make_structural, tilting_means
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.identification import determined
from flower_tfl.numerics.per_row import mean
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.numerics.uncertain import Uncertain, cluster_freedom
from flower_tfl.protocol.advice import explain
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.samples.compute import BATCHED, Compute
from flower_tfl.samples.designs import Designs, make_designs
from flower_tfl.samples.sample import Sample, make_sample
from flower_tfl.steps.fitness import (
    check_structural,
    clipped_rows,
    data_objections,
    leading_terms,
    refuse_first,
    vet_propensity,
)
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.order import in_canonical_order
from flower_tfl.tables.table import Table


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
    table = in_canonical_order(table) if study.exchange == "summary" else table
    sample = sent and _as_it_was(
        make_sample(study, table, seed, compute, study.variables), sent, table
    )
    try:
        if sent is None:
            refuse_first(rules.study_objections(study, policy))
            refuse_first(rules.size_objections(table.rows, 2, policy))
        with one_blas_thread():
            sample = sample or make_sample(study, table, seed, compute, study.variables)
            return _prepare(sample, table, name, policy, sent)
    except Refusal as refusal:
        text = refusal.detail or explain(refusal.reason, study)
        raise Refusal(
            refusal.reason, f"{table.place}: {name!r} cannot be the target. {text}"
        ) from None
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


def _as_it_was(sample: Sample, sent: Request, table: Table) -> Sample:
    schemes = {
        request_gate.commitment(one): one for one in (sample.with_continuous_weights(), sample)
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
                if sample.analysis.by_summary
                else "the target's replicates no longer give this request's means. Use the NumPy "
                "version that made it, or make a new request."
            )
    return sample


def _prepare(
    sample: Sample, table: Table, name: str, policy: PolicyTable, sent: Request | None
) -> Target:
    study, patients = sample.study, Patients(sample, policy)
    outcome = sample.every_arm_basis(study.model("outcome", name))
    designs = make_designs(sample, name, outcome=outcome.head(len(sample.shares)))
    if sent is None:  # a request that has left is not judged again, perhaps by newer rules
        thin = [one for one in rules.outcome_objections(patients) if one.code != "dominance"]
        refuse_first(data_objections(designs, table, policy) + thin, patients)
        check_structural(designs)
        refuse_first(request_gate.objections(designs, patients), patients)
        if request_gate.needs_continuous_weights(designs, patients):
            designs = replace(designs, sample=(sample := sample.with_continuous_weights()))

    full = fit_site(designs, sample.shares[None])
    cautions, clipped = (
        vet_propensity(designs, full.propensity),
        clipped_rows(designs, full.propensity),
    )
    bins = make_bins(study, table, sample, patients.too_few)
    arrays = _replicate(designs, outcome, full, bins, name)
    undetermined = () if finite_rows(arrays["G"])[0] else _undetermined(designs, outcome, full)
    scores = full.propensity.gamma[0].fitted.values()[0]
    del designs, outcome, full  # a large site needs the room

    R = tilting_means(sample) if study.needs_tilting else None
    modifiers = [one for one in sample.analysis.structural.variables if one != study.treatment]
    return Target(
        name=name,
        table=table,
        policy=policy,
        request=sent or request_gate.release_request(sample, name, patients, R),
        sample=sample,
        structural=make_structural(sample.of_columns(modifiers, table)),
        R=R,
        P=Uncertain(arrays["P"], most_freedom=cluster_freedom(table.clusters)),
        G=Uncertain(arrays["G"], most_freedom=cluster_freedom(table.clusters)),
        undetermined=undetermined,
        subgroups=[
            subgroups(study, table, sample, one, patients.too_few) for one in study.effect_modifiers
        ],
        bins=bins,
        bin_effects=Uncertain(arrays["bins"]),
        scores=scores,
        clipped=clipped,
        cautions=cautions,
        notes=release_notes(table, policy),
    )


def _replicate(
    target: Designs, outcome: Basis, full: SiteFit, bins: list[Bins], name: str
) -> dict[str, Floats]:
    """The paper's Step 1: P_1 and G(ψ_1) in every replicate. `outcome` holds every arm."""
    sample, family = target.sample, target.sample.analysis.kind.family
    size, terms = len(sample.shares), len(target.eta)
    contrasts = bin_contrasts(sample, bins)
    eta = np.vstack([sample.every_arm(target.models["structural"]), contrasts])

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        fit = fit_site(target, c, start=full) if positions.start else full
        psi, others = fit.psi, outcome.columns[:, size:]
        known = determined(psi.equations, psi.solution, lambda: others, lambda b: c[b] > 0)
        totals = masked(G(sample, c, family, psi.theta, outcome.columns, eta), known)
        in_bins = totals[:, terms:] + (mean(fit.residuals, eta[terms:, :size]) if bins else 0)
        return {"P": fit.P, "G": totals[:, :terms], "bins": masked(in_bins, finite_rows(fit.P))}

    return sample.replicate(f"Fitting {name}", block, target.width)


def _undetermined(target: Designs, outcome: Basis, full: SiteFit) -> tuple[str, ...]:
    model = target.models["outcome"]
    unseen = sorted(set(target.sample.basis(model).redundant) - set(outcome.redundant))
    return tuple([model.names[i] for i in unseen] or leading_terms(model, full.psi.standardised))
