"""The target's own fit in every replicate, where its data allow one: the paper's Step 1.

`Target` is all that the target keeps between asking and combining. `fit_target` fits it by the
paper's GLMs, refitted in each replicate, or by the ridge models, which are fitted once.
"""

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
    vet_ridge_propensity,
)
from flower_tfl.estimation.evidence import Evidence, Moments, make_moments
from flower_tfl.estimation.fits.learnt import augmentation_for
from flower_tfl.estimation.fits.ridge import every_arm_basis
from flower_tfl.estimation.fits.ridge_augmentation import Learning, PenalisedFit, fit_ridge_models
from flower_tfl.estimation.fits.ridge_variance import (
    Linearised,
    cell_sizes,
    has_large_cells,
    targets_covariance,
)
from flower_tfl.estimation.population import (
    Bins,
    all_patients,
    bin_contrasts,
    case_weights,
    everyone,
    h_in_data,
    has_infinite_ratio,
    has_tiny_cells,
    weight_models,
)
from flower_tfl.estimation.samples.designs import Designs, crosstabs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import FollowUp, SiteFit, fit_site
from flower_tfl.estimation.structural import G, Structural, diverged
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import in_chunks, mean
from flower_tfl.numerics.equations import determined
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

WILD = 3
"""A bootstrap standard error of so many times the analytic one cannot weigh the target."""


@final
@dataclass(frozen=True, eq=False)
class OwnFit:
    """The target's terms of equation (2), and what the diagnostics need of its models.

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
    """What the target keeps between asking and combining.

    population  the `sample`, with the weights h of the population that the estimates are for
    R           the request's means, in every replicate
    W           in the full data; 0 where an outcome cannot be used
    tallies     the rows that the report counts, as for a source
    own         None if its data allow no fit of its own, and then `obstacle` says why
    subgroups   by each modifier, for the effects; `bins` are finer, for checking the model
    notes       the table's, as they may be published
    as_sent     its population as the request describes it, with any small level merged
    moments     from the ridge models, its answer as if it were a source
    further     the same for each further outcome; `request` and `plan` are then for all of them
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
    moments: Moments | None = None
    further: Mapping[str, "Target"] = field(default_factory=dict)
    plan: Study | None = None

    @property
    def study(self) -> Study:
        return self.sample.study

    @property
    def evidence(self) -> Evidence:
        """The target's own, as its pipeline finds it."""
        shape = self.study.bootstrap.replicates + 1, self.structural.eta.rank
        unknown = Uncertain(np.full(shape, np.nan))
        own = self.own
        is_bootstrapped = weight_models(self.sample).are_refitted
        if is_bootstrapped:
            is_erratic = has_tiny_cells(self.sample) or bool(own and own.inflation > WILD)
        else:
            is_erratic = not has_large_cells(self.sample)
        return Evidence(
            rows=self.table.rows,
            P=own.P if own else unknown,
            untilted_P=own.P if own else unknown,
            G=own.G if own else unknown,
            moments=self.moments,
            cell_sizes=self.moments.cell_sizes if self.moments else {},
            learning_shift=own.learning.shift if own and own.learning else None,
            is_erratic=is_erratic,
            takes_one_step=is_bootstrapped,
        )


def fit_target(
    population: Sample, structural: Structural, name: str, bins: list[Bins]
) -> tuple[OwnFit | Reason, Moments | None]:
    """Its own fit, or why there is none; and from the ridge models, what it can say anyway.

    The target can ask without a fit, since its outcomes are in no request.
    """
    sample = all_patients(population)
    if sample.study.target_data == "covariates":
        return reason("no_outcomes"), None
    obstacle = _obstacle(sample)
    if weight_models(sample).are_refitted:
        return obstacle or _fit_glms(population, name, bins), None
    return _fit_ridge_models(population, structural, name, bins, obstacle)


def _obstacle(sample: Sample) -> Reason | None:
    """Why the target's rows cannot determine β, if that is plain before any fit."""
    obstacles = nothing_to_fit(sample)
    if obstacles:
        return obstacles[0]
    model = sample.analysis.structural
    redundant = sample.basis(model).redundant
    if not len(redundant):
        return None
    tables = [table for _, table in crosstabs(sample, model.terms)]
    empty_cells = [cell for table in tables for cell in table.names(table.counts == 0)]
    return reason("empty_cell", *(empty_cells or [model.names[index] for index in redundant]))


def why_it_cannot_ask(sample: Sample, obstacle: Reason, W: Floats) -> Reason | None:
    """Why no source could help a target whose own estimate meets this obstacle, if none could."""
    study = sample.study
    if not study.needs_outcome_models:
        return together([obstacle, reason("needs_fed_adaptive")])
    if study.horizon is None or study.target_data != "all" or W.any():
        return None
    ended = (why for why in nothing_to_fit(sample) if why.code == "beyond_follow_up")
    return next(ended, obstacle)


def follow_up_of(sample: Sample, name: str) -> tuple[Floats, FollowUp | None]:
    """W (m,) in the full data, and its fit. It is 0 in an arm whose follow-up ends too early."""
    if sample.study.target_data == "covariates":
        return np.zeros(len(sample.shares)), None
    fit = None
    if sample.analysis.follow_up:
        model = sample.study.model("follow_up", name)
        site = Designs(name, sample, {"follow_up": model}, {"follow_up": sample.basis(model)})
        fit = weight_models(sample).follow_up(site, sample.shares[None])
    usable = ~ends_early(sample)[sample.arm.astype(np.intp)]
    return usable * (fit.W[0] if fit else 1.0), fit


# By the paper's GLMs, refitted in every replicate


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


def _replicate(
    target: Designs, population: Sample, outcome: Basis, full: SiteFit, bins: list[Bins]
) -> dict[str, Floats]:
    """P_1, G(ψ_1) and the bins' effects in every replicate. `outcome` holds every arm."""
    sample = target.sample
    family = sample.analysis.kind.family
    rows = len(sample.shares)
    terms = len(target.eta)
    other_arms = len(sample.analysis.contrasts)
    contrasts = bin_contrasts(sample, bins)
    columns = np.vstack([sample.every_arm(target.models["structural"]), contrasts])

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        fit = fit_site(target, c, start=full) if positions.start else full
        in_other_arms = outcome.columns[:, rows:]
        is_determined = determined(
            fit.psi.equations,
            fit.psi.solution,
            lambda: in_other_arms,
            lambda b: np.tile(c[b] > 0, other_arms),
        )
        c_h, h = case_weights(population, positions, c)
        predicted = G(sample, c_h, family, fit.psi.theta, outcome.columns, columns)
        predicted = masked(predicted, is_determined)

        is_solved = finite_rows(fit.P)
        residuals = fit.residuals if h is None else fit.residuals * h
        P = fit.P if h is None else masked(mean(residuals, target.eta), is_solved)
        in_bins = predicted[:, terms:] + mean(residuals, columns[terms:, :rows])
        return {"P": P, "G": predicted[:, :terms], "bins": masked(in_bins, is_solved)}

    arrays = sample.replicate(f"Fitting {target.name}", block, target.width)
    is_sane = ~diverged(sample, arrays["G"])
    return arrays | {key: masked(arrays[key], is_sane) for key in ("G", "bins")}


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
    """The outcome model's terms that leave its predictions in another arm arbitrary."""
    model = target.models["outcome"]
    unseen = sorted(set(target.sample.basis(model).redundant) - set(outcome.redundant))
    return tuple([model.names[i] for i in unseen] or leading_terms(model, full.psi.standardised))


# By the ridge models. The replicates reweight the target's rows, and add normal errors for its
# outcomes. No model is refitted.


def _fit_ridge_models(
    population: Sample,
    structural: Structural,
    name: str,
    bins: list[Bins],
    obstacle: Reason | None,
) -> tuple[OwnFit | Reason, Moments | None]:
    """Despite an `obstacle` to its own estimate, it has moments for the cells that it has."""
    sample = all_patients(population)
    usable = sample.outcomes.known & ~ends_early(sample)[sample.arm.astype(np.intp)]
    if obstacle and not usable.any():
        return obstacle, None

    site = make_designs(sample, name)
    augment = augmentation_for(site, limits=None)
    models = fit_ridge_models(site)
    fit = augment(models)
    if population is not sample:  # whose weight can depend on a learnt propensity score
        h = h_in_data(population, fit.propensity.of_arm(1))
        fit = augment(replace(models, c_rho=models.c_rho * h))
    if not finite_rows(fit.P)[0]:
        return reason("model_failed", "outcome"), None

    terms = len(site.eta)
    contrasts = bin_contrasts(sample, bins)
    G_1, P_1 = _resampled_terms(site, population, fit, contrasts)
    moments = _as_if_a_source(structural, site, fit, G_1[:, :terms], P_1[:, :terms])
    if obstacle:
        return obstacle, moments
    if unobserved := _cells_without_outcomes(site, usable):
        return reason("empty_cell", *unobserved), moments

    error_in_P, error_in_total = _outcome_errors(site, fit, contrasts)
    total = G_1 + P_1 + error_in_total
    P_1 = P_1[:, :terms] + error_in_P
    G_1 = total[:, :terms] - P_1
    if has_infinite_ratio(sample):
        G_1[:] = np.nan  # the prior would make a number of it
    df = df_of_clusters(sample.clusters)
    own = OwnFit(
        P=Uncertain(P_1, max_df=df),
        G=Uncertain(G_1, max_df=df),
        undetermined=(),
        bin_effects=Uncertain(total[:, terms:], max_df=df),
        inflation=1,
        propensity_scores=propensity_scores(site, fit.propensity),
        clipped=clipped_rows(site, fit.propensity),
        cautions=(*vet_ridge_propensity(site, fit.propensity), *fit.cautions),
        learning=fit.learning,
    )
    return own, moments


def _resampled_terms(
    site: Designs, population: Sample, fit: PenalisedFit, contrasts: Floats
) -> tuple[Floats, Floats]:
    """G(ψ_1) and P_1 (B + 1, k + q), for η and then for the q `contrasts`, with outcomes fixed."""
    columns = np.vstack([population.every_arm(site.models["structural"]), contrasts])

    def summed_over_arms(values: Floats) -> Floats:
        return np.asarray(np.sum(population.by_arm(columns * values), axis=0).T)

    g = fit.psi.predictions[0]
    predicted = summed_over_arms(g)
    gaps = summed_over_arms(0 * g if fit.gaps is None else fit.gaps[0])
    means = population.replicate(
        f"Fitting {site.name}", lambda _, c: {"G": c @ predicted, "gaps": c @ gaps}
    )
    residual_term = columns[:, : len(population.shares)] @ fit.residuals[0]
    return means["G"], means["gaps"] + residual_term


def _as_if_a_source(
    structural: Structural, site: Designs, fit: PenalisedFit, G_1: Floats, P_1: Floats
) -> Moments:
    """The moments that the target's answer would give, with nothing left out or rounded."""
    sample = site.sample
    model = site.models["structural"]
    basis, every_arm = every_arm_basis(sample, model)
    linearised = Linearised(
        site, fit, in_chunks(basis.columns), in_chunks(every_arm), at_fitted_means=False
    )
    return make_moments(
        structural,
        G=G_1,
        P=P_1,
        columns=model.names,
        cell_sizes=cell_sizes(linearised),
        left_out=(),
        dispersion=linearised.dispersion,
        rows=sample.rows,
        clusters=sample.clusters,
    )


def _cells_without_outcomes(site: Designs, usable: Mask) -> list[str]:
    """The structural cells that have patients, but none whose outcome can be used."""
    cells = []
    for table in site.cell_tables:
        has_outcomes = np.bincount(table.cell, usable, len(table.counts)) > 0
        cells += table.names((table.counts > 0) & ~has_outcomes)
    return cells


def _outcome_errors(site: Designs, fit: PenalisedFit, contrasts: Floats) -> tuple[Floats, Floats]:
    """Normal errors of P_1 (B + 1, k), and of G(ψ_1) + P_1 (B + 1, k + q). Row 0 is 0."""
    sample = site.sample
    basis, every_arm = every_arm_basis(sample, site.models["structural"])
    covariance = targets_covariance(site, fit, np.vstack([every_arm, contrasts]), basis.rank)

    size = len(covariance)
    generator = generator_for(sample.draws.seed, site.name)
    normals = standard_normals(generator, sample.draws.replicates, size)
    errors = np.vstack([np.zeros(size), normals @ square_root(covariance, np.eye(size))])
    in_P, in_total, in_contrasts = np.hsplit(errors, [basis.rank, 2 * basis.rank])
    to_columns = basis.to_columns().T
    return in_P @ to_columns, np.hstack([in_total @ to_columns, in_contrasts])
