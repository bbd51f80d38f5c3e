"""The target's own part: its fits, and the request."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.gate import request as request_gate
from flower_tfl.gate import rules
from flower_tfl.method.site import SiteFit, fit_site
from flower_tfl.method.structural import G, Structural, make_structural
from flower_tfl.method.subgroups import Bins, make_bins
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.identification import determined
from flower_tfl.numerics.per_row import mean
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.protocol.advice import explain
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal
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
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table


@dataclass(frozen=True, eq=False)
class Target:
    """All that the target keeps between asking and combining. Arrays have a row per replicate.

    augmentation  P_1
    predictions   G(ψ_1); masked where g's predictions are arbitrary, for the `undetermined` terms
    bin_effects   the doubly robust effect in each of `bins`, times the bin's share of the rows
    scores        (m,) P(A = 1 | x) in the full data
    """

    name: str
    table: Table
    policy: PolicyTable
    request: Request
    sample: Sample
    structural: Structural
    augmentation: Floats
    predictions: Floats
    undetermined: tuple[str, ...]
    bins: list[Bins]
    bin_effects: Floats
    scores: Floats
    clipped: int
    cautions: tuple[Reason, ...]

    @property
    def study(self) -> Study:
        return self.sample.study

    def answering(self, request: Request) -> "Target":
        """This target with the request that it made earlier, perhaps on another machine."""
        if request.means is not None and self.request.means is not None:
            then, now = request.means.values, self.request.means.values
            slack = 1e-9 * np.nanmax(np.abs(now), axis=0)
            if not np.allclose(then, now, rtol=0, atol=slack, equal_nan=True):
                raise InputError(
                    "the target's replicates no longer give this request's means. Use the NumPy "
                    "version that made it, or make a new request."
                )
        return replace(self, request=request)


def prepare_target(
    study: Study,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
) -> Target:
    """Fit the target's models and make the request, so that no source is asked in vain."""
    try:
        refuse_first(rules.study_objections(study, policy))
        refuse_first(rules.size_objections(table.rows, 2, policy))
        with one_blas_thread():
            return _prepare(study, table, name, policy, seed, compute)
    except Refusal as refusal:
        detail = f"{table.place}: {name!r} cannot be the target. {explain(refusal.reason, study)}"
        raise Refusal(refusal.reason, detail) from None
    except InputError as error:
        raise InputError(f"{table.place}: {error}") from None


def _prepare(
    study: Study, table: Table, name: str, policy: PolicyTable, seed: int, compute: Compute
) -> Target:
    sample = make_sample(study, table, seed, compute, study.variables)
    outcome = sample.every_arm_basis(study.model("outcome", name))
    designs = make_designs(sample, name, outcome=outcome.head(len(sample.shares)))
    objections = data_objections(designs, table, policy) + request_gate.objections(designs, policy)
    refuse_first([one for one in objections if one.code != "small_cells"])
    check_structural(designs)
    refuse_first(objections)

    full = fit_site(designs, sample.shares[None])
    cautions, clipped = (
        vet_propensity(designs, full.propensity),
        clipped_rows(designs, full.propensity),
    )
    bins = make_bins(study, table, sample)
    arrays = _replicate(designs, outcome, full, bins, name)
    undetermined = () if finite_rows(arrays["G"])[0] else _undetermined(designs, outcome, full)
    scores = full.propensity.gamma[0].fitted.values()[0]
    del designs, outcome, full  # a large site needs the room

    modifiers = [one for one in sample.analysis.structural.variables if one != study.treatment]
    return Target(
        name=name,
        table=table,
        policy=policy,
        request=request_gate.release_request(sample, name, policy),
        sample=sample,
        structural=make_structural(make_sample(study, table, seed, compute, modifiers)),
        augmentation=arrays["P"],
        predictions=arrays["G"],
        undetermined=undetermined,
        bins=bins,
        bin_effects=arrays["bins"],
        scores=scores,
        clipped=clipped,
        cautions=cautions,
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


def bin_contrasts(sample: Sample, bins: list[Bins]) -> Floats:
    """(bins, 2m): +1 for a bin's rows as treated and −1 as controls; the arm received first."""
    members = [one.index == group for one in bins for group in range(len(one.labels))]
    received = np.reshape(members, (-1, len(sample.arm))) * (2 * sample.arm - 1)
    return np.hstack([received, -received])


def predict_with(
    target: Target, model: Model, coefficients: Mapping[str, Floats]
) -> dict[str, Floats]:
    """G(ψ_m) on the target's rows, for sources that share one outcome design."""
    sample, family = target.sample, target.sample.analysis.kind.family
    z, eta = sample.every_arm(model), sample.every_arm(sample.analysis.structural)

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        return {
            site: G(sample, c, family, psi[positions], z, eta) for site, psi in coefficients.items()
        }

    return sample.replicate("Applying the sources' models", block)
