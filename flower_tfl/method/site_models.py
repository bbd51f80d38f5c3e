"""What the target and the sources do alike: vet their data, fit π, and compute P."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.method import disclosure
from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Mask, masked, row_chunks, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Solution, fitted, regression
from flower_tfl.numerics.families import LOGIT, one_plus_exp
from flower_tfl.numerics.identification import SATURATED
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.samples.sample import Sample
from flower_tfl.study.design import Model
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table

LEAST_CLUSTERS = 5


def size_objections(table: Table, policy: PolicyTable) -> list[Reason]:
    """Too small to be worth a look: even an intercept and a treatment effect are too much."""
    too_small = table.rows < 2 or table.rows * policy.max_parameter_share < 2 - 1e-9
    return [reason("too_few_rows")] * too_small


def data_objections(
    sample: Sample,
    table: Table,
    policy: PolicyTable,
    parameters: int,
    released: Sequence[tuple[Model, Basis | None]],
) -> list[Reason]:
    """Why a site cannot take part, gravest first. `released` are the models whose sums leave it."""
    study, found = sample.study, []
    if parameters > policy.max_parameter_share * sample.rows + 1e-9:
        found.append(reason("too_few_rows"))
    if np.ptp(sample.arm) == 0:
        found.append(reason("one_arm", study.treatment))
    if np.ptp(sample.outcome) == 0:
        found.append(reason("constant_outcome", study.outcome))
    if table.clusters is not None and table.clusters < LEAST_CLUSTERS:
        found.append(reason("few_clusters", str(study.bootstrap.cluster)))
    if basic := disclosure.thin_arms_and_outcomes(sample, policy):
        found.append(reason("small_arm_or_outcome", *basic))
    thin = [name for model, _ in released for name in disclosure.thin_terms(sample, model, policy)]
    thin = thin or [
        name
        for model, basis in released
        if basis is not None
        for name in disclosure.isolating_terms(sample, model, basis, policy)
    ]
    if thin := [name for name in thin if name not in basic]:
        found.append(reason("small_cells", *thin))
    return found


def leading_terms(model: Model, standardised: Floats) -> list[str]:
    """The columns with the largest of some coefficients in standard units, intercept aside."""
    sizes = np.abs(standardised[1:])
    order = np.argsort(-sizes, kind="stable")[:5]
    return [model.names[1 + index] for index in order if sizes[index] >= sizes.max() / 2]


@dataclass(frozen=True)
class Propensity:
    """π fitted to the full data. scores (m,) are P(A = 1 | x), before clipping."""

    basis: Basis
    fit: Solution
    scores: Floats
    clipped: int
    cautions: tuple[Reason, ...]


def fit_propensity(sample: Sample, model: Model, basis: Basis) -> Propensity:
    fit = sample.compute.solve(regression(LOGIT, basis, sample.shares[None], sample.arm))
    scores = fitted(LOGIT, fit.theta[0], basis.columns)
    received = np.where(sample.arm == 1, scores, 1 - scores)
    culprits = leading_terms(model, basis.rotation @ fit.theta[0])
    # A few ties on the dividing line do not make the arms comparable.
    if not fit.regular[0] and sample.shares @ (received > 1 - SATURATED) > 0.9:
        raise Refusal(reason("propensity_separation", *culprits))
    if not fit.solved[0]:
        raise Refusal(reason("model_failed", "propensity"))
    cautions = () if fit.regular[0] else (reason("partial_separation", *culprits),)
    clipped = int(sample.counts @ (received < sample.study.clip))
    return Propensity(basis, fit, scores, clipped, cautions)


def refit_propensity(sample: Sample, propensity: Propensity, weights: Floats) -> Solution:
    equations = regression(LOGIT, propensity.basis, weights, sample.arm)
    return sample.compute.solve(equations, propensity.fit)


@np.errstate(over="ignore")
def augmentations(
    sample: Sample,
    onto: Floats,
    propensity: tuple[Basis, Solution],
    outcome_basis: Basis,
    outcomes: Sequence[tuple[Floats, Solution]],
) -> list[Floats]:
    """P = Σ w · onto · (Y − g) / π for each (weights, fit of g); `onto` (k, m) is η(X, A).

    A replicate is masked if a fit failed, or if it has no weight in one arm.
    """
    basis, scores = propensity
    count, binary = len(scores.theta), sample.family is LOGIT
    largest = 1 / max(sample.study.clip, 1e-100)
    sums = [np.zeros((count, len(onto))) for _ in outcomes]
    for chunk in row_chunks(count, len(sample.arm)):
        # With s = ±1 for a 1 or a 0, π = 1 / (1 + exp(−s·z)) and Y − g = s / (1 + exp(s·z)).
        outcome = sample.outcome[chunk]
        sign = 2 * outcome - 1 if binary else 1
        against = basis.columns[:, chunk] * (1 - 2 * sample.arm[chunk])
        design, rows = outcome_basis.columns[:, chunk] * sign, (onto[:, chunk] * sign).T
        for group in slices(count, TILE_CELLS // len(outcome)):
            inverse = one_plus_exp(scores.theta[group] @ against)
            if inverse.max() > largest:
                np.minimum(inverse, largest, out=inverse)
            for total, (weights, fit) in zip(sums, outcomes, strict=True):
                terms = fit.theta[group] @ design
                if binary:
                    np.divide(inverse, one_plus_exp(terms), out=terms)
                else:
                    np.subtract(outcome, sample.family.mean(terms), out=terms)
                    terms *= inverse
                terms *= weights[group, chunk]
                total[group] += terms @ rows
    return [
        masked(total, scores.solved & fit.solved & _has_both_arms(sample, weights))
        for total, (weights, fit) in zip(sums, outcomes, strict=True)
    ]


def _has_both_arms(sample: Sample, weights: Floats) -> Mask:
    treated = weights @ sample.arm
    return (treated > 1e-7) & (treated < 1 - 1e-7)
