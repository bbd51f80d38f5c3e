"""The partial pipeline: under penalised or learnt adjustment, a source answers the part it can.

At the source, once `privacy/trimming.py` has left out what may not be released:

    fit      the ridge models, and P_m with ρ and without
    compute  P_m, ψ_m, and an effective size for each structural cell

The sizes stand in for a covariance. Only a source with large cells also sends a covariance and a
Jacobian: in a cell of a few patients, those would be more sums than there are values to hide.

At the target, `receive` makes each answer's `Moments`, which `pooling/linear_scale.py` turns into
an estimate for fed_adaptive. A complete answer also serves the paper's estimators.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_tfl.estimation.estimability import vet_ridge_propensity
from flower_tfl.estimation.evidence import (
    Errors,
    Evidence,
    Moments,
    as_sent,
    make_moments,
    smoothed_level,
    with_moderated_dispersions,
    with_terms,
)
from flower_tfl.estimation.fits.learnt import augmentation_for
from flower_tfl.estimation.fits.ridge import every_arm_basis
from flower_tfl.estimation.fits.ridge_augmentation import PenalisedFit, fit_ridge_models, tilted_to
from flower_tfl.estimation.fits.ridge_variance import Linearised, cell_sizes, has_large_cells
from flower_tfl.estimation.pipelines.summary import NOTHING, draw_errors, jacobian, predict_linearly
from flower_tfl.estimation.source_fit import (
    PSI,
    TILTED,
    UNTILTED,
    DisclosureRules,
    Source,
    SourceFit,
    Unreleased,
    vetted,
)
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import in_chunks, some_columns
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.values import Summary

NO_SANDWICH = Summary((), NOTHING, NOTHING, NOTHING, model_based=True)
"""What a source without large cells sends in place of a covariance and a Jacobian."""


# The source's end


def fit(source: Source, rules: DisclosureRules) -> SourceFit[PenalisedFit]:
    """Fit π, W and g once, and make P_m without ρ and with it, as the study needs."""
    site = source.designs
    augment = augmentation_for(site, rules)
    models = fit_ridge_models(site)
    fits = {}
    if source.needs_untilted_fit:
        fits[UNTILTED] = augment(models)
    if source.R is not None:
        fits[TILTED] = augment(tilted_to(source.R[:1], site, models, rules))
    return replace(vetted(source, fits, vet_ridge_propensity), predicts_for_any_row=True)


def compute(full: SourceFit[PenalisedFit], rules: DisclosureRules) -> Unreleased:
    """The numbers that the source would send."""
    site = full.source.designs
    sample = site.sample
    main_fit = full.fits.get(TILTED, full.shared)

    # With a tiny cell, P_m goes once: a second version, or the learners' shift, is as many sums.
    sends_once = rules.withholds_untilted()
    fits = {TILTED: main_fit} if sends_once else full.fits
    arrays = {field: site_fit.P for field, site_fit in fits.items()}
    if full.outcome_model:
        arrays[PSI] = sample.to_sent(main_fit.psi.model, main_fit.psi.coefficients[None])
    if main_fit.learning and not sends_once:
        arrays["learning_shift"] = main_fit.learning.shift[None]

    basis, every_arm = every_arm_basis(sample, site.models["structural"])
    linearised = Linearised(
        site, main_fit, in_chunks(basis.columns), in_chunks(every_arm), at_fitted_means=False
    )
    sizes = cell_sizes(linearised)
    return Unreleased(
        arrays,
        summary=_sandwiches(full.source, fits, rules, linearised, basis.to_columns()),
        cautions=main_fit.cautions,
        cell_sizes=sizes,
        dispersion=None if sample.analysis.kind.is_risk else linearised.dispersion,
        learning_gains=main_fit.learning.gains if main_fit.learning else None,
    )


def _sandwiches(
    source: Source,
    fits: Mapping[str, PenalisedFit],
    rules: DisclosureRules,
    template: Linearised,
    to_columns: Floats,
) -> Summary:
    """The covariances of P_m, and its Jacobian; unless a cell is small or a patient stands out."""
    if not fits or not has_large_cells(source.designs.sample):
        return NO_SANDWICH
    covariances = {}
    for field, site_fit in fits.items():
        linearised = replace(template, fit=site_fit, at_fitted_means=True)
        if rules.influential([linearised.influence(linearised.on_P)]).any():
            return NO_SANDWICH
        covariance = linearised.sandwich(to_columns @ linearised.on_P)
        covariance += to_columns @ linearised.from_gaps() @ to_columns.T
        covariances[field] = (covariance + covariance.T) / 2
    return Summary(
        jacobian_columns=source.asked[1:],
        jacobian=_jacobian(source, fits[TILTED]) if TILTED in fits else NOTHING,
        covariance=covariances.get(TILTED, NOTHING),
        naive_covariance=covariances.get(UNTILTED, NOTHING),
        model_based=False,
    )


def _jacobian(source: Source, tilted: PenalisedFit) -> Floats:
    """J = ∂P/∂R, less the intercept's column. It is 0 for a mean that was not matched."""
    site = source.designs
    rows = len(tilted.omega)

    # ∂P / ∂log ρ for each row: through its residual, and through ĝ − g in each arm.
    by_weight = in_chunks(site.eta) * tilted.residuals
    if tilted.gaps is not None:
        terms = in_chunks(site.sample.every_arm(site.models["structural"])) * tilted.gaps
        for start in range(0, terms.shape[1], rows):
            by_weight = by_weight + some_columns(terms, start, rows) * tilted.population

    J = np.zeros((len(site.eta), len(source.asked)))
    matched = [source.asked.index(name) for name in site.models["tilting"].names[1:]]
    J[:, matched] = jacobian(site, tilted, by_weight) * source.seen[1:]
    return J[:, 1:]


# The target's end


def receive(target: Target, answers: Mapping[str, Answer]) -> dict[str, Evidence]:
    """Every site's evidence, the target's first."""
    analysis = target.sample.analysis
    sent = {site: as_sent(analysis, site, answer) for site, answer in answers.items()}
    G, _ = predict_linearly(target, answers)

    moments = {target.name: target.moments} if target.moments else {}
    for site, answer in answers.items():
        moments[site] = _moments(target, answer, sent[site].cell_sizes, G.get(site))
    moments = with_moderated_dispersions(analysis, moments)

    evidence = {target.name: replace(target.evidence, moments=moments.get(target.name))}
    for site, answer in answers.items():
        has_outcome_model = site in G
        source = replace(sent[site], moments=moments[site] if has_outcome_model else None)
        omits_more_than_the_request = not set(answer.left_out) <= set(target.request.left_out)
        if omits_more_than_the_request or moments[site].unseen.any():
            evidence[site] = replace(source, is_partial=True)
        else:
            errors = _errors(target, site, answer, moments[site], has_outcome_model)
            evidence[site] = with_terms(source, answer, G.get(site), errors)
    return evidence


def _moments(
    target: Target, answer: Answer, sizes: Mapping[str, float], G: Floats | None
) -> Moments:
    """A source's G(ψ_m) + P_m. Of one that sent no outcome model, only the covariance is of use."""
    assert answer.summary is not None
    names = target.sample.analysis.structural.names
    draws = target.study.bootstrap.replicates + 1
    has_sandwich = not answer.summary.model_based

    # P_m[b] = P_m + J (R[b] − R[0])
    sent = answer.augmentation or answer.naive_augmentation
    P = np.tile(sent.values, (draws, 1)) if sent else np.zeros((draws, len(names)))
    if target.R is not None and has_sandwich:
        P += (target.R - target.R[0])[:, 1:] @ answer.summary.jacobian.T

    moments = make_moments(
        target.structural,
        G=np.zeros((draws, len(names))) if G is None else G,
        P=P,
        columns=sent.columns if sent else names,
        cell_sizes=sizes,
        left_out=answer.left_out,
        dispersion=1 if answer.dispersion is None else answer.dispersion,
        rows=answer.rows,
        clusters=answer.clusters,
    )
    guards = answer.guards
    min_events = guards.min_cell if guards and not guards.counts_clusters else 0
    return replace(moments, min_events=min_events, is_small=not has_sandwich)


def _errors(
    target: Target, site: str, answer: Answer, moments: Moments, has_outcome_model: bool
) -> Errors:
    """Draw the errors of a complete answer's P_m and G(ψ_m), for the paper's estimators.

    C, the covariance of G + P, follows from the cell sizes. V, that of P alone, may have been sent.
    """
    assert answer.summary is not None
    sent = answer.summary
    C = _covariance(target, moments, has_outcome_model)
    means = 0 if target.R is None else target.R.shape[1] - 1
    J = np.zeros((2 * len(C), means))

    if sent.model_based:  # there is no V, so P takes all of C, which is more
        return draw_errors(target, site, J, np.kron([[1, 0], [0, 0]], C), C)
    if not len(sent.covariance):  # nothing was tilted
        return draw_errors(target, site, NOTHING, NOTHING, sent.naive_covariance)

    # G = (G + P) − P. So P's error cancels in the sum, and counts only where G(ψ_m) is not used.
    J[: len(C)] = sent.jacobian
    joint = np.kron([[1, -1], [-1, 1]], sent.covariance) + np.kron([[0, 0], [0, 1]], C)
    return draw_errors(target, site, J, joint, sent.naive_covariance)


def _covariance(target: Target, moments: Moments, has_outcome_model: bool) -> Floats:
    """C (k, k) in the structural columns, at the source's own means.

    Without an outcome model those are unknown, and the target's mean outcome stands for them.
    """
    structural = target.structural
    analysis = structural.sample.analysis
    columns = structural.eta.columns

    weights = target.sample.shares * target.W
    if not has_outcome_model and weights.any():
        moments = replace(moments, level=float(np.average(target.sample.outcome, weights=weights)))
    overall = np.full((1, columns.shape[1]), smoothed_level(structural, [moments]))
    means = moments.draws[:1] @ columns / len(analysis.arms) if has_outcome_model else overall

    # A cell without events would seem to have no variance at all.
    variance = analysis.kind.family.variance
    variances = np.maximum(variance(means), variance(overall) / 4)
    root = structural.root_of_variances(variances, np.eye(len(columns)) - moments.unseen)[0]
    in_basis = root @ (moments.dispersion * moments.unit_covariance) @ root
    to_columns = structural.eta.to_columns()
    return np.asarray(to_columns @ in_basis @ to_columns.T)
