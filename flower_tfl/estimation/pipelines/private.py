"""What the target makes of private answers. `estimation/private/` has the sources' end."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.evidence import Side, make_sides
from flower_tfl.estimation.exchanges.interface import Received
from flower_tfl.estimation.fits.noisy import predictions
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import (
    UNBOUNDED,
    Uncertain,
    generator_for,
    square_root,
    standard_normals,
)
from flower_tfl.protocol.messages import Answer


def receive(target: Target, answers: Mapping[str, Answer]) -> Received:
    """The confounding that noise leaves is alike at all sources, so they share its draws."""
    sample, eta = target.sample, target.structural.eta
    analysis = sample.analysis
    columns, h = sample.every_arm(analysis.structural), sample.every_arm(analysis.by_arm)
    on_delta = eta.project(h * np.tile(sample.shares, len(analysis.arms)) @ columns.T)
    shared = len(analysis.arms) * _normals(target, "", eta.rank)
    to_columns = eta.to_columns().T

    found = Received({}, {}, {}, _own_side(target))
    for site, (G, P) in _in_replicates(target, answers, columns, h).items():
        answer = answers[site]
        assert answer.summary is not None and answer.residual_confounding is not None
        covariance = on_delta.T @ answer.summary.covariance @ on_delta
        P = P + answer.residual_confounding * shared @ to_columns
        noise = _normals(target, site, eta.rank) @ square_root(covariance, np.eye(eta.rank))
        found.G[site], found.P[site] = Uncertain(G), Uncertain(P + noise @ to_columns)
        found.sides[site] = _side(target, eta.project(G + P), covariance, answer.rows)
    return found


def _own_side(target: Target) -> dict[str, Side]:
    """Very noisy answers alone would be linearised far from the truth."""
    if target.contribution:
        return make_sides(target.structural, {target.name: target.contribution})
    if target.own is None or not (side := target.own.G + target.own.P).has_interval:
        return {}
    side = Uncertain(target.structural.eta.project(side.draws))
    return {target.name: _side(target, side.draws, side.covariance, target.table.rows)}


def _normals(target: Target, name: str, size: int) -> Floats:
    """(B + 1, size), with none in the data."""
    draws = target.sample.draws
    normals = standard_normals(generator_for(draws.seed, name), draws.replicates, size)
    return np.vstack([np.zeros(size), normals])


def _in_replicates(
    target: Target, answers: Mapping[str, Answer], eta: Floats, h: Floats
) -> dict[str, list[Floats]]:
    """G(ψ_m) and P_m, as the target's rows vary."""
    sample, designs, fitted = target.sample, {}, {}
    for site, answer in answers.items():
        assert answer.outcome_coefficients and answer.residual_coefficients
        if (model := target.study.model("outcome", site)) not in designs:
            designs[model] = sample.every_arm(model)
        g = predictions(sample.analysis, answer.outcome_coefficients.values[0] @ designs[model])
        fitted[site] = g, answer.residual_coefficients.values[0] @ h

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {
            site: c @ np.vstack([np.sum(sample.by_arm(eta * one), axis=0) for one in both]).T
            for site, both in fitted.items()
        }

    found = sample.replicate("Applying the sources' models", block)
    return {site: np.hsplit(draws, 2) for site, draws in found.items()}


def _side(target: Target, draws: Floats, covariance: Floats, rows: int) -> Side:
    """Its size is that of an exact sample with the same error in its mean."""
    analysis, nothing = target.sample.analysis, np.zeros_like(covariance)
    arms = len(analysis.arms)
    level, variance = float(draws[0, 0]) / arms, float(covariance[0, 0]) / arms**2
    size = min(rows, 0.25 / max(variance, 1e-300)) if analysis.kind.is_risk else rows
    return Side(
        draws,
        unit_covariance=nothing,
        unseen=nothing,
        empty=nothing,
        level=level,
        to_level=np.eye(len(covariance))[0] / arms,
        size=size,
        rows=rows,
        dispersion=1,
        df=UNBOUNDED,
        noisy_covariance=covariance,
    )
