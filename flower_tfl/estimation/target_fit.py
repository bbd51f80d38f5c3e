"""The target's own fit: the paper's Step 1."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import final

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability import (
    clipped_rows,
    ends_early,
    leading_terms,
    nothing_to_fit,
    propensity_scores,
    vet_propensity,
)
from flower_tfl.estimation.evidence import Contribution
from flower_tfl.estimation.fits import adjustment_of
from flower_tfl.estimation.fits.learnt import fallback_cautions
from flower_tfl.estimation.fits.ridge import every_arm_basis
from flower_tfl.estimation.fits.ridge_augmentation import Learning, PenalisedFit
from flower_tfl.estimation.fits.ridge_variance import Linearised, cell_sizes, has_large_cells
from flower_tfl.estimation.nuisances import FollowUp
from flower_tfl.estimation.population import all_patients, case_weights, h_in_data
from flower_tfl.estimation.samples.designs import Designs, crosstabs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.samples.subgroups import (
    Bins,
    bin_contrasts,
    everyone,
    has_infinite_ratio,
)
from flower_tfl.estimation.site_fit import Nuisances, SiteFit, fit_site
from flower_tfl.estimation.structural import G, Structural, diverged
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import in_chunks, mean, stacked
from flower_tfl.numerics.equations import determined
from flower_tfl.numerics.families import IDENTITY
from flower_tfl.numerics.uncertain import (
    Uncertain,
    df_of_clusters,
    generator_for,
    square_root,
    standard_normals,
)
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason, together
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

# What the target keeps between asking and combining.


@final
@dataclass(frozen=True, eq=False)
class OwnFit:
    """
    P            P_1
    G            G(ψ_1); masked where g's predictions are arbitrary, for the `undetermined` terms
    bin_effects  the doubly robust effect in each of the target's bins, times the bin's share
    inflation    the bootstrap's standard error of the overall effect, over the influence function's
    propensity_scores  (arms, m) the probability of each arm, in the full data
    """

    P: Uncertain
    G: Uncertain
    undetermined: tuple[str, ...]
    bin_effects: Uncertain
    inflation: float
    propensity_scores: Floats
    clipped: int
    cautions: tuple[Reason, ...]
    learning: Learning | None = None


@dataclass(frozen=True, eq=False)
class Target:
    """
    population  the `sample`, with the weights h of the population that the estimates are for
    R          the request's means, in every replicate
    W          in the full data; 0 where an outcome cannot be used
    tallies    the rows that the report counts, as for a source
    own        None if its data allow no fit of its own, and then `obstacle` says why
    subgroups  by each modifier, for the effects; `bins` are finer, for checking the model
    notes      the table's, as they may be published
    as_sent    its population as the request describes it, with any thin level merged
    contribution  under penalised adjustment, its answer as if it were a source
    further    the same for each further outcome; `request` and `plan` are then for all of them
    """

    name: str
    table: Table
    policy: PolicyTable
    request: Request
    sample: Sample
    population: Sample
    structural: Structural
    R: Floats | None
    W: Floats
    tallies: dict[str, Mask]
    own: OwnFit | None
    obstacle: Reason | None
    subgroups: list[Bins]
    bins: list[Bins]
    notes: list[str]
    cautions: tuple[Reason, ...]
    as_sent: Sample
    contribution: Contribution | None = None
    further: Mapping[str, "Target"] = field(default_factory=dict)
    plan: Study | None = None

    @property
    def study(self) -> Study:
        return self.sample.study


# The target's own fit under penalised adjustment. No model is refitted in any replicate.
#
# Its replicates vary with its rows' weights, through G, and with normal draws for its outcomes.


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


# The target's own fit in every replicate, where its data allow one: the paper's Step 1.


def fit_target(
    population: Sample, name: str, bins: list[Bins]
) -> tuple[OwnFit | Reason, Contribution | None]:
    """Its own fit, or why there is none; and under penalised adjustment, what it can say anyway.

    The target can ask without a fit, since its outcomes are in no request.
    """
    sample = all_patients(population)
    if sample.study.target_data == "covariates":
        return reason("no_outcomes"), None
    if sample.analysis.is_penalised:
        return fit_penalised_target(population, name, bins, _obstacle(sample))
    return _obstacle(sample) or _fit_glms(population, name, bins), None


def _obstacle(sample: Sample) -> Reason | None:
    if obstacles := nothing_to_fit(sample):
        return obstacles[0]
    model = sample.analysis.structural
    if not len(redundant := sample.basis(model).redundant):
        return None
    tables = (table for _, table in crosstabs(sample, model.terms))
    empty = [cell for table in tables for cell in table.names(table.counts == 0)]
    return reason("empty_cell", *empty or [model.names[index] for index in redundant])


def _fit_glms(population: Sample, name: str, bins: list[Bins]) -> OwnFit | Reason:
    sample = all_patients(population)
    outcome = sample.every_arm_basis(sample.study.model("outcome", name))
    target = make_designs(sample, name, outcome=outcome.head(len(sample.shares)))
    full = fit_site(target, sample.shares[None])
    try:
        cautions = vet_propensity(target, full.propensity)
    except Refusal as refusal:
        return refusal.reason
    if full.follow_up and not full.follow_up.solved[0]:
        return reason("model_failed", "follow_up")
    arrays = _replicate(target, population, outcome, full, [everyone(sample), *bins])
    overall, in_bins = np.hsplit(arrays["bins"], [len(sample.analysis.contrasts)])
    df = df_of_clusters(sample.clusters)
    return OwnFit(
        P=Uncertain(arrays["P"], max_df=df),
        G=Uncertain(arrays["G"], max_df=df),
        undetermined=() if finite_rows(arrays["G"])[0] else _undetermined(target, outcome, full),
        bin_effects=Uncertain(in_bins, max_df=df),
        inflation=_inflation(population, outcome, full, Uncertain(overall)),
        propensity_scores=propensity_scores(target, full.propensity),
        clipped=clipped_rows(target, full.propensity),
        cautions=cautions,
    )


def why_it_cannot_ask(sample: Sample, obstacle: Reason, W: Floats) -> Reason | None:
    """Why no source could help a target whose own estimate meets this obstacle, if none could."""
    study = sample.study
    if not study.needs_outcome_models:
        return together([obstacle, reason("needs_fed_adaptive")])
    if study.horizon is None or study.target_data != "all" or W.any():
        return None
    ended = (one for one in nothing_to_fit(sample) if one.code == "beyond_follow_up")
    return next(ended, obstacle)


def follow_up_of(sample: Sample, name: str) -> tuple[Floats, FollowUp | None]:
    """W (m,) in the full data, and its fit. It is 0 in an arm whose follow-up ends too early."""
    if sample.study.target_data == "covariates":
        return np.zeros(len(sample.shares)), None
    fit = None
    if sample.analysis.follow_up:
        model = sample.study.model("follow_up", name)
        fit = adjustment_of(sample.analysis).follow_up(
            Designs(name, sample, {"follow_up": model}, {"follow_up": sample.basis(model)}),
            sample.shares[None],
            None,
        )
    usable = ~ends_early(sample)[sample.arm.astype(np.intp)]
    return usable * (fit.W[0] if fit else 1.0), fit


def _replicate(
    target: Designs, population: Sample, outcome: Basis, full: SiteFit, bins: list[Bins]
) -> dict[str, Floats]:
    """P_1, G(ψ_1) and the bins' effects in every replicate. `outcome` holds every arm."""
    sample, family = target.sample, target.sample.analysis.kind.family
    size, terms = len(sample.shares), len(target.eta)
    contrasts, other_arms = bin_contrasts(sample, bins), len(sample.analysis.contrasts)
    eta = np.vstack([sample.every_arm(target.models["structural"]), contrasts])

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        fit = fit_site(target, c, start=full) if positions.start else full
        psi, others = fit.psi, outcome.columns[:, size:]
        known = determined(
            psi.equations, psi.solution, lambda: others, lambda b: np.tile(c[b] > 0, other_arms)
        )
        c_h, h = case_weights(population, positions, c)
        totals = masked(G(sample, c_h, family, psi.theta, outcome.columns, eta), known)
        residuals = fit.residuals if h is None else fit.residuals * h
        sound = finite_rows(fit.P)
        P = fit.P if h is None else masked(mean(residuals, target.eta), sound)
        in_bins = totals[:, terms:] + mean(residuals, eta[terms:, :size])
        return {"P": P, "G": totals[:, :terms], "bins": masked(in_bins, sound)}

    found = sample.replicate(f"Fitting {target.name}", block, target.width)
    sane = ~diverged(sample, found["G"])
    return found | {key: masked(found[key], sane) for key in ("G", "bins")}


def _inflation(sample: Sample, outcome: Basis, full: SiteFit, effects: Uncertain) -> float:
    """The bootstrap's standard error of the overall effect, over the influence function's.

    It is near 1 unless refitting the models in a resample is erratic. It is the worst arm's.
    """
    if not effects.has_interval:
        return 1
    contrasts = bin_contrasts(sample, [everyone(sample)])
    g = sample.analysis.kind.family.mean(full.psi.theta[0] @ outcome.columns)
    u = sample.shares * np.sum(sample.by_arm(contrasts * g), axis=0)
    u += contrasts[:, : len(sample.shares)] * full.residuals[0] * h_in_data(sample)
    u -= u.sum(axis=1, keepdims=True) * sample.shares
    squares = u**2 / sample.counts if sample.cluster is None else sample.by_cluster(u) ** 2
    floor = 1e-12 * sample.outcome_sd(sample.outcomes.known * 1.0) ** 2
    return float(np.sqrt(np.diag(effects.covariance) / (squares.sum(axis=1) + floor)).max())


def _undetermined(target: Designs, outcome: Basis, full: SiteFit) -> tuple[str, ...]:
    model = target.models["outcome"]
    unseen = sorted(set(target.sample.basis(model).redundant) - set(outcome.redundant))
    return tuple([model.names[i] for i in unseen] or leading_terms(model, full.psi.standardised))
