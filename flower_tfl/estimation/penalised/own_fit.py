"""The target's own fit under penalised adjustment. No model is refitted in any replicate.

Its replicates vary with its rows' weights, through G, and with normal draws for its outcomes.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.adjustments import adjustment_of
from flower_tfl.estimation.estimability.data_checks import (
    clipped_rows,
    ends_early,
    propensity_scores,
    vet_propensity,
)
from flower_tfl.estimation.findings.events import has_infinite_ratio
from flower_tfl.estimation.findings.model_check import bin_contrasts
from flower_tfl.estimation.findings.subgroups import Bins
from flower_tfl.estimation.learnt.adjustment import fallback_cautions
from flower_tfl.estimation.penalised.augmentation import PenalisedFit
from flower_tfl.estimation.penalised.effective_sizes import cell_sizes
from flower_tfl.estimation.penalised.ridge_outcome import every_arm_basis
from flower_tfl.estimation.penalised.sides import Contribution
from flower_tfl.estimation.penalised.variance import Linearised, has_large_cells
from flower_tfl.estimation.population import all_patients, h_in_data
from flower_tfl.estimation.prepared_target import OwnFit
from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Nuisances
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.numerics.chunked import in_chunks, stacked
from flower_tfl.numerics.families import IDENTITY
from flower_tfl.numerics.uncertain import (
    Uncertain,
    df_of_clusters,
    generator_for,
    square_root,
    standard_normals,
)
from flower_tfl.protocol.reasons import Reason, reason


@dataclass(frozen=True, eq=False)
class OwnSide:
    """G(ψ_1) and P_1 (B + 1, k + q), for η and then for q further columns, with outcomes fixed."""

    site: Designs
    fit: PenalisedFit
    further: Floats
    G: Floats
    P: Floats


def fit_penalised_target(
    population: Sample, name: str, bins: list[Bins], obstacle: Reason | None
) -> tuple[OwnFit | Reason, Contribution | None]:
    """Despite an `obstacle` to its own estimate, it contributes the cells that it has."""
    sample = all_patients(population)
    usable = sample.outcomes.known & ~ends_early(sample)[sample.arm.astype(np.intp)]
    if obstacle and not usable.any():
        return obstacle, None
    site = make_designs(sample, name)
    adjustment, c = adjustment_of(sample.analysis), sample.shares[None]
    propensity, follow_up = (
        adjustment.propensity(site, c, None),
        adjustment.follow_up(site, c, None),
    )
    psi = adjustment.outcome(site, c, c, follow_up.W if follow_up else None, None)
    fit = adjustment.augment(site, models := Nuisances(None, c, None, propensity, follow_up, psi))
    if population is not sample:  # whose weight can depend on a learnt propensity score
        h = h_in_data(population, fit.propensity.of_arm(1))
        fit = adjustment.augment(site, replace(models, c_rho=c * h))
    assert isinstance(fit, PenalisedFit)
    if not finite_rows(fit.P)[0]:
        return reason("model_failed", "outcome"), None
    own = own_side(site, population, fit, bin_contrasts(sample, bins))
    unobserved = [
        cell
        for one in site.cell_tables
        for cell in one.names(np.bincount(one.cell, usable, len(one.counts)) < np.sign(one.counts))
    ]
    if obstacle or unobserved:
        return obstacle or reason("empty_cell", *unobserved), contribution(own)
    P, side = with_outcome_noise(own)
    G, df = side[:, : P.shape[1]] - P, df_of_clusters(sample.clusters)
    if has_infinite_ratio(sample):
        G[:] = np.nan  # the prior would make a number of it
    fitted = OwnFit(
        P=Uncertain(P, max_df=df),
        G=Uncertain(G, max_df=df),
        undetermined=(),
        bin_effects=Uncertain(side[:, P.shape[1] :], max_df=df),
        inflation=1,
        propensity_scores=propensity_scores(site, fit.propensity),
        clipped=clipped_rows(site, fit.propensity),
        cautions=(*vet_propensity(site, fit.propensity), *fallback_cautions(sample)),
        learning=fit.learning,
    )
    return fitted, contribution(own)


def own_side(site: Designs, population: Sample, fit: PenalisedFit, further: Floats) -> OwnSide:
    """`further` (q, arms × m) are columns on the target's rows in every arm."""
    sample = population
    columns = np.vstack([sample.every_arm(site.models["structural"]), further])
    g = fit.psi.predictions[0]
    predicted, gaps = (
        np.sum(sample.by_arm(columns * one), axis=0).T
        for one in (g, 0 * g if fit.gaps is None else fit.gaps[0])
    )
    found = sample.replicate(f"Fitting {site.name}", lambda _, c: {0: c @ predicted, 1: c @ gaps})
    P = found[1] + columns[:, : len(sample.shares)] @ fit.residuals[0]
    return OwnSide(site, fit, further, found[0], P)


def contribution(own: OwnSide) -> Contribution:
    """What the target would send if it were a source, with nothing left out or rounded."""
    sample, model = own.site.sample, own.site.models["structural"]
    basis, every_arm = every_arm_basis(sample, model)
    found = Linearised(own.site, own.fit, in_chunks(basis.columns), in_chunks(every_arm), False)
    G, P = (one[:, : len(model.names)] for one in (own.G, own.P))
    sizes = cell_sizes(found)
    return Contribution(G, P, model.names, sizes, found.dispersion, sample.rows, sample.clusters)


def with_outcome_noise(own: OwnSide) -> tuple[Floats, Floats]:
    """P_1 (B + 1, k), and the side G(ψ_1) + P_1 (B + 1, k + q), from the influence function."""
    sample, fit = own.site.sample, own.fit
    basis, every_arm = every_arm_basis(sample, own.site.models["structural"])
    columns, terms = np.vstack([every_arm, own.further]), basis.rank
    is_large, family = has_large_cells(sample), sample.analysis.kind.family
    received = in_chunks(columns[:, : len(sample.shares)])
    found = Linearised(own.site, fit, received, in_chunks(columns), is_large)
    both = stacked([found.P[:terms], found.side])
    if is_large:
        covariance = found.sandwich(both)
    else:
        variances = family.variance(fit.fitted(sample)) * sample.unit
        if family is IDENTITY:
            variances *= found.dispersion
        else:  # a fitted mean is nearer its row's outcome than the true one is
            variances *= max(found.dispersion, 1) / (1 - found.leverage)
        covariance = found.model_based(both, variances)
    scale = sample.outcome_sd(np.sign(fit.omega)) if family is IDENTITY else 1
    covariance[terms:, terms:] += scale**2 * found.from_prior()

    generator, size = generator_for(sample.draws.seed, own.site.name), len(covariance)
    normals = standard_normals(generator, sample.draws.replicates, size)
    noise = np.vstack([np.zeros(size), normals @ square_root(covariance, np.eye(size))])
    in_P, in_side, in_further = np.hsplit(noise, [terms, 2 * terms])
    to_columns = basis.to_columns().T
    side = own.G + own.P + np.hstack([in_side @ to_columns, in_further])
    return own.P[:, :terms] + in_P @ to_columns, side
