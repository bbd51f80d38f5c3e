"""The target's own part: its fits, the request, and G(ψ) for anyone's outcome model."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.method import disclosure
from flower_tfl.method.site_models import (
    Propensity,
    augmentations,
    data_objections,
    fit_propensity,
    leading_terms,
    refit_propensity,
    size_objections,
)
from flower_tfl.method.structural import Structural, check_structural, make_structural
from flower_tfl.method.subgroups import Bins, make_bins
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Solution, fitted_totals, regression
from flower_tfl.numerics.families import Family
from flower_tfl.numerics.identification import determined
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.protocol.advice import explain
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Matrix, Request
from flower_tfl.protocol.reasons import Reason, Refusal
from flower_tfl.samples.cells import rests_on_one, small_groups
from flower_tfl.samples.compute import BATCHED, Compute
from flower_tfl.samples.sample import Sample, make_sample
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


def both_arm_totals(
    family: Family, coefficients: Floats, design: Floats, weights: Floats, onto: Floats
) -> Floats:
    """mean[Σ_a onto(X, a) l⁻¹(design(X, a)'coefficients)], where both hold two halves of rows."""
    size = weights.shape[1]
    first, second = (
        fitted_totals(family, coefficients, design[:, half], weights, onto[:, half])
        for half in (slice(size), slice(size, None))
    )
    return first + second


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
        disclosure.refuse_first(disclosure.study_objections(study, policy))
        disclosure.refuse_first(size_objections(table, policy))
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
    tilting, scoring, outcome = (study.model(r, name) for r in ("tilting", "propensity", "outcome"))
    bases = {model: sample.basis(model) for model in dict.fromkeys([scoring, tilting])}
    outcome_basis = sample.both_arms_basis(outcome, sample.arm)
    parameters = max(
        len(study.model("structural").names), *(b.rank for b in (outcome_basis, *bases.values()))
    )
    released = [(tilting, bases[tilting])] * study.needs_tilting
    objections = data_objections(sample, table, policy, parameters, released)
    disclosure.refuse_first([one for one in objections if one.code != "small_cells"])
    check_structural(sample)
    disclosure.refuse_first(objections)

    propensity = fit_propensity(sample, scoring, bases[scoring])
    bins = make_bins(study, table, sample)
    arrays, outcome_fit = _fit(sample, name, propensity, outcome_basis, bins)
    undetermined: tuple[str, ...] = ()
    if not finite_rows(arrays["predictions"])[0]:
        standardised = outcome_basis.rotation @ outcome_fit.theta[0]
        undetermined = tuple(_undetermined_terms(sample, outcome, standardised))
    scores, clipped, cautions = propensity.scores, propensity.clipped, propensity.cautions
    del bases, released, outcome_basis, propensity  # a large site needs the room

    means = _means(sample, tilting, policy) if study.needs_tilting else None
    commitment = hashlib.sha256(f"flower-tfl commitment {seed}".encode()).hexdigest()
    terms = len(study.model("structural").names)
    return Target(
        name=name,
        table=table,
        policy=policy,
        request=make_request(study, name, means, commitment),
        sample=sample,
        structural=make_structural(study, table, seed, compute),
        augmentation=arrays["augmentation"][:, :terms],
        predictions=arrays["predictions"][:, :terms],
        undetermined=undetermined,
        bins=bins,
        bin_effects=(arrays["augmentation"] + arrays["predictions"])[:, terms:],
        scores=scores,
        clipped=clipped,
        cautions=cautions,
    )


def _undetermined_terms(sample: Sample, model: Model, standardised: Floats) -> list[str]:
    observed = set(sample.basis(model).redundant)
    unseen = observed - set(sample.both_arms_basis(model, sample.arm).redundant)
    return [model.names[index] for index in sorted(unseen)] or leading_terms(model, standardised)


def bin_contrasts(sample: Sample, bins: list[Bins]) -> Floats:
    """(bins, 2m): +1 for a bin's rows as treated and −1 as controls; the arm received first."""
    members = [one.index == group for one in bins for group in range(len(one.labels))]
    received = np.reshape(members, (-1, len(sample.arm))) * (2 * sample.arm - 1)
    return np.hstack([received, -received])


def _fit(
    sample: Sample, name: str, propensity: Propensity, basis: Basis, bins: list[Bins]
) -> tuple[dict[str, Floats], Solution]:
    """P_1 and G(ψ_1), with the bins' contrasts as further columns; and g in the full data."""
    size = len(sample.shares)
    observed = basis.head(size)
    structural = sample.both_arms(sample.study.model("structural"), sample.arm)
    onto = np.vstack([structural, bin_contrasts(sample, bins)])
    del structural

    def fit(
        weights: Floats, score: Callable[[], Solution], start: Solution | None
    ) -> tuple[dict[str, Floats], Solution]:
        equations = regression(sample.family, observed, weights, sample.outcome)
        scores, outcome = sample.side_by_side(score, lambda: sample.compute.solve(equations, start))
        (augmentation,) = augmentations(
            sample, onto[:, :size], (propensity.basis, scores), observed, [(weights, outcome)]
        )
        predictions = both_arm_totals(sample.family, outcome.theta, basis.columns, weights, onto)
        keep = determined(
            equations, outcome, lambda: basis.columns[:, size:], lambda b: weights[b] > 0
        )
        return {"augmentation": augmentation, "predictions": masked(predictions, keep)}, outcome

    full, start = fit(sample.shares[None], lambda: propensity.fit, None)

    def block(_: slice, weights: Floats) -> dict[str, Floats]:
        return fit(weights, lambda: refit_propensity(sample, propensity, weights), start)[0]

    width = max(basis.rank, propensity.basis.rank)
    return sample.replicate(f"Fitting {name}", width, full, block), start


def _means(sample: Sample, model: Model, policy: PolicyTable) -> Matrix:
    """R. A replicate is masked if a mean within some small group would be one patient's value."""
    design = sample.design(model)
    groups = small_groups(sample, model, with_amounts=True) if policy.min_cell > 1 else []

    def block(_: slice, weights: Floats) -> dict[str, Floats]:
        return {"R": masked(weights @ design.T, ~rests_on_one(sample, groups, weights))}

    full = block(slice(1), sample.shares[None])
    return Matrix(model.names, sample.replicate("Making the request", 1, full, block)["R"])


def predict_with(
    target: Target, model: Model, coefficients: Mapping[str, Floats]
) -> dict[str, Floats]:
    """G(ψ_m) on the target's rows, for sources that share one outcome design."""
    sample = target.sample
    design = sample.both_arms(model, sample.arm)
    onto = sample.both_arms(sample.study.model("structural"), sample.arm)

    def block(positions: slice, weights: Floats) -> dict[str, Floats]:
        return {
            site: both_arm_totals(sample.family, psi[positions], design, weights, onto)
            for site, psi in coefficients.items()
        }

    with np.errstate(over="ignore", invalid="ignore"):
        full = block(slice(1), sample.shares[None])
        return sample.replicate("Applying the sources' models", 1, full, block)
