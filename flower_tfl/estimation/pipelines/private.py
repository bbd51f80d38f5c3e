"""The private pipeline: a source answers from noisy sums alone, under differential privacy.

At the source, `compute` has no rows: it is given `NoisySums`, which `fits/noisy.py` spends. It
sends ψ_m, and δ, the regression of the residuals on η's columns h within each arm.

At the target, `receive` applies both to the target's own rows:

    G(ψ_m) = mean[ Σ_a η(X, a) g(X, a; ψ_m) ]        P_m = mean[ Σ_a η(X, a) h(X)'δ_a ]
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_tfl.estimation.evidence import Evidence, Moments, as_sent, with_moderated_dispersions
from flower_tfl.estimation.fits.noisy import NoisyAnswer, noisy_answer, predictions
from flower_tfl.estimation.fits.noisy_statistics import NoisySums
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import (
    UNBOUNDED,
    Uncertain,
    generator_for,
    square_root,
    standard_normals,
)
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.study.analysis import compile_analysis

# The source's end


def compute(request: Request, site: str, sums: NoisySums) -> NoisyAnswer:
    """ψ_m, δ and δ's covariance, for the request's noisy means. It spends all of `sums`."""
    assert request.means is not None
    fitted = noisy_answer(compile_analysis(request.study), site, request.means.values[0], sums)
    return replace(fitted, covariance=(fitted.covariance + fitted.covariance.T) / 2)


# The target's end


def receive(target: Target, answers: Mapping[str, Answer]) -> dict[str, Evidence]:
    """Every site's evidence, the target's first."""
    sample = target.sample
    analysis = sample.analysis
    arms = len(analysis.arms)
    eta = target.structural.eta
    to_columns = eta.to_columns().T

    columns = sample.every_arm(analysis.structural)
    h = sample.every_arm(analysis.by_arm)
    on_delta = eta.project(h * np.tile(sample.shares, arms) @ columns.T)  # ∂P/∂δ, in η's basis

    # The confounding that noise leaves is alike at all sources, so they share its draws.
    confounding_draws = arms * _normals(target, "", eta.rank)

    evidence = {target.name: replace(target.evidence, moments=_targets_moments(target))}
    for site, (G, P) in _on_the_targets_rows(target, answers, columns, h).items():
        answer = answers[site]
        assert answer.summary is not None and answer.residual_confounding is not None
        P = P + answer.residual_confounding * confounding_draws @ to_columns
        covariance = on_delta.T @ answer.summary.covariance @ on_delta
        noise = _normals(target, site, eta.rank) @ square_root(covariance, np.eye(eta.rank))
        evidence[site] = replace(
            as_sent(analysis, site, answer),
            G=Uncertain(G),
            P=Uncertain(P + noise @ to_columns),
            moments=_moments(target, eta.project(G + P), covariance, answer.rows),
        )
    return evidence


def _targets_moments(target: Target) -> Moments | None:
    """The target joins on the linear scale: noisy answers alone could be linearised far off."""
    if target.moments:
        alone = {target.name: target.moments}
        return with_moderated_dispersions(target.sample.analysis, alone)[target.name]
    if target.own is None:
        return None
    total = target.own.G + target.own.P
    if not total.has_interval:
        return None
    in_basis = Uncertain(target.structural.eta.project(total.draws))
    return _moments(target, in_basis.draws, in_basis.covariance, target.table.rows)


def _normals(target: Target, name: str, size: int) -> Floats:
    """(B + 1, size): standard normals that follow from a name, with zeros for the data's row."""
    draws = target.sample.draws
    normals = standard_normals(generator_for(draws.seed, name), draws.replicates, size)
    return np.vstack([np.zeros(size), normals])


def _on_the_targets_rows(
    target: Target, answers: Mapping[str, Answer], eta: Floats, h: Floats
) -> dict[str, list[Floats]]:
    """Each source's G(ψ_m) and P_m (B + 1, k), as the target's rows are resampled."""
    sample = target.sample
    designs = {}
    fitted = {}
    for site, answer in answers.items():
        assert answer.outcome_coefficients and answer.residual_coefficients
        model = target.study.model("outcome", site)
        if model not in designs:
            designs[model] = sample.every_arm(model)
        g = predictions(sample.analysis, answer.outcome_coefficients.values[0] @ designs[model])
        residuals = answer.residual_coefficients.values[0] @ h
        fitted[site] = g, residuals

    def summed_over_arms(values: Floats) -> Floats:
        return np.asarray(np.sum(sample.by_arm(eta * values), axis=0))

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {
            site: c @ np.vstack([summed_over_arms(g), summed_over_arms(residuals)]).T
            for site, (g, residuals) in fitted.items()
        }

    G_and_P = sample.replicate("Applying the sources' models", block)
    return {site: np.hsplit(draws, 2) for site, draws in G_and_P.items()}


def _moments(target: Target, draws: Floats, covariance: Floats, rows: int) -> Moments:
    """Moments that answer for every direction, and whose covariance is known outright."""
    analysis = target.sample.analysis
    arms = len(analysis.arms)
    size: float = rows
    if analysis.kind.is_risk:  # that of an exact sample with the same error, at a risk of a half
        variance_of_level = float(covariance[0, 0]) / arms**2
        size = min(rows, 0.25 / max(variance_of_level, 1e-300))
    zeros = np.zeros_like(covariance)
    return Moments(
        draws=draws,
        unit_covariance=zeros,
        dispersion=1,
        noisy_covariance=covariance,
        unseen=zeros,
        empty=zeros,
        level=float(draws[0, 0]) / arms,
        to_level=np.eye(len(covariance))[0] / arms,
        size=size,
        rows=rows,
        df=UNBOUNDED,
    )
