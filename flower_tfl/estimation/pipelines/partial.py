"""The summary exchange under penalised adjustment, where a source answers the part that it can.

Every source says what its answer is worth by an effective size in each structural cell. Only one
with large cells also sends a covariance and a Jacobian: in a cell of a few patients, those would be
more sums than there are values to hide.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_tfl.estimation.evidence import Contribution, Side, make_sides, own_covariance
from flower_tfl.estimation.exchanges.interface import (
    Computed,
    DisclosureRules,
    Received,
    coefficients_by_model,
)
from flower_tfl.estimation.fits.learnt import fallback_cautions
from flower_tfl.estimation.fits.ridge import every_arm_basis
from flower_tfl.estimation.fits.ridge_augmentation import PenalisedFit
from flower_tfl.estimation.fits.ridge_variance import Linearised, cell_sizes, has_large_cells
from flower_tfl.estimation.pipelines.summary import jacobian, linear_predictions, rebuild
from flower_tfl.estimation.source_fit import PSI, TILTED, UNTILTED, Source, SourceFit
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import in_chunks, some_columns
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.values import Summary

NOTHING: Floats = np.zeros((0, 0))
NO_SUMMARY = Summary((), NOTHING, NOTHING, NOTHING, model_based=True)


def compute(full: SourceFit, rules: DisclosureRules) -> Computed:
    site, fit = full.source.designs, full.fits.get(TILTED, full.shared)
    assert isinstance(fit, PenalisedFit)
    if rules.withholds_untilted():
        full = replace(full, fits={TILTED: fit})
    arrays = {key: one.P for key, one in full.fits.items()}
    if full.outcome_model:
        arrays[PSI] = site.sample.to_sent(fit.psi.model, fit.psi.coefficients[None])
    basis, every_arm = every_arm_basis(site.sample, site.models["structural"])
    found = Linearised(site, fit, in_chunks(basis.columns), in_chunks(every_arm), False)
    sizes, dispersion = cell_sizes(found), found.dispersion
    summary = _sandwiches(full, rules, found, basis.to_columns()) or NO_SUMMARY
    is_risk = site.sample.analysis.kind.is_risk
    if fit.learning and not rules.withholds_untilted():  # which would be as many sums again
        arrays["learning_shift"] = fit.learning.shift[None]
    gains, cautions = fit.learning.gains if fit.learning else None, fallback_cautions(site.sample)
    return Computed(arrays, False, summary, cautions, sizes, None if is_risk else dispersion, gains)


def _sandwiches(
    full: SourceFit, rules: DisclosureRules, about: Linearised, to_columns: Floats
) -> Summary | None:
    """Of P_m, with ρ and without. None if a cell is small, or a patient would stand out."""
    if not full.fits or not has_large_cells(about.site.sample):
        return None
    covariances, slopes = {}, NOTHING
    for key, fit in full.fits.items():
        assert isinstance(fit, PenalisedFit)
        found = replace(about, fit=fit, at_fitted_means=True)
        if rules.influential([found.influence(found.P)]).any():
            return None
        covariance = found.sandwich(to_columns @ found.P)
        covariance += to_columns @ found.from_gaps() @ to_columns.T
        covariances[key] = (covariance + covariance.T) / 2
        if key == TILTED:
            slopes = _jacobian(full.source, fit)
    tilted, untilted = (covariances.get(key, NOTHING) for key in (TILTED, UNTILTED))
    return Summary(full.source.asked[1:], slopes, tilted, untilted, False)


def _jacobian(source: Source, fit: PenalisedFit) -> Floats:
    """∂P/∂R. It is 0 for a mean that the site was not tilted to."""
    site, sample = source.designs, source.designs.sample
    by_weight, size = in_chunks(site.eta) * fit.residuals, len(fit.omega)
    if (gaps := fit.gaps) is not None:
        terms = in_chunks(sample.every_arm(site.models["structural"])) * gaps
        for start in range(0, terms.shape[1], size):
            by_weight = by_weight + some_columns(terms, start, size) * fit.population
    found = np.zeros((len(site.eta), len(source.asked)))
    tilted = [source.asked.index(name) for name in site.models["tilting"].names[1:]]
    found[:, tilted] = jacobian(site, fit, by_weight) * source.seen[1:]
    return found[:, 1:]


def receive(target: Target, answers: Mapping[str, Answer]) -> Received:
    predictions = dict[str, Uncertain]()
    for model, psi in coefficients_by_model(target, answers).items():
        predictions |= linear_predictions(target.population, model, psi)[0]
    given = {
        site: _contribution(target, one, predictions.get(site)) for site, one in answers.items()
    }
    own = {target.name: target.contribution} if target.contribution else {}
    sides = make_sides(target.structural, own | given)
    found = Received({}, {}, {}, {site: sides[site] for site in (*own, *predictions)})
    for site, answer in answers.items():
        if not set(answer.left_out) <= set(target.request.left_out) or sides[site].unseen.any():
            found.partial.add(site)
            continue
        summary = _as_one_summary(target, answer, sides[site], site in predictions)
        noise = rebuild(target, site, summary, np.eye(target.structural.eta.rank))
        found.add(site, answer, predictions[site].draws if site in predictions else None, noise)
    return found


def _contribution(target: Target, answer: Answer, G: Uncertain | None) -> Contribution:
    """Of a source that sent no outcome model, only the sizes count."""
    assert answer.cell_sizes is not None and answer.summary is not None
    names, count = target.sample.analysis.structural.names, target.study.bootstrap.replicates + 1
    sent = answer.augmentation or answer.naive_augmentation
    P = np.tile(sent.values, (count, 1)) if sent else np.zeros((count, len(names)))
    if target.R is not None and not answer.summary.model_based:
        P += (target.R - target.R[0])[:, 1:] @ answer.summary.jacobian.T
    guards = answer.guards
    return Contribution(
        G=G.draws if G else np.zeros((count, len(names))),
        P=P,
        columns=sent.columns if sent else names,
        cell_sizes=dict(zip(answer.cell_sizes.columns, answer.cell_sizes.values[0], strict=True)),
        dispersion=1 if answer.dispersion is None else answer.dispersion,
        rows=answer.rows,
        clusters=answer.clusters,
        left_out=answer.left_out,
        min_events=guards.min_cell if guards and not guards.counts_clusters else 0,
        is_small=answer.summary.model_based,
    )


def _as_one_summary(target: Target, answer: Answer, side: Side, has_level: bool) -> Summary:
    """Of P_m and G(ψ_m), for the paper's estimators.

    A site with small cells sends no covariance of P_m, so it takes its whole side's, which is more.
    """
    sent, sample = answer.summary, target.sample
    assert sent is not None
    if not has_level and (weights := sample.shares * target.W).any():
        side = replace(side, level=float(np.average(sample.outcome, weights=weights)))
    to_columns = target.structural.eta.to_columns()
    whole = to_columns @ own_covariance(target.structural, side, has_level) @ to_columns.T
    means = 0 if target.R is None else target.R.shape[1] - 1
    slopes = np.zeros((2 * len(whole), means))
    if sent.model_based:
        return Summary((), slopes, np.kron([[1, 0], [0, 0]], whole), whole, True)
    if not len(sent.covariance):
        return sent
    slopes[: len(whole)] = sent.jacobian
    joint = np.kron([[1, -1], [-1, 1]], sent.covariance) + np.kron([[0, 0], [0, 1]], whole)
    return replace(sent, jacobian=slopes, covariance=joint)
