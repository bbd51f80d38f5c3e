"""Replicates rebuilt at the target from a source's summary:

    s[b] = s + J (R[b] − R[0]) + V^½ z_b

G is taken to first order in ψ, since normal draws of ψ can be wild where G(ψ) is not.
"""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.matrices import block_diagonal
from flower_tfl.numerics.uncertain import Uncertain, generator_for, square_root, standard_normals
from flower_tfl.protocol.values import Summary
from flower_tfl.study.design import Model

SWAMPING = 1e8


def linear_predictions(
    target: Sample, model: Model, psi: Mapping[str, Floats]
) -> tuple[dict[str, Uncertain], dict[str, Floats]]:
    """G(ψ_m) in each of the target's replicates with ψ_m held fixed, and ∂G/∂ψ (k, p)."""
    family = target.analysis.kind.family
    z, eta = target.every_arm(model, for_sources=True), target.every_arm(target.analysis.structural)
    shares = np.tile(target.shares, len(target.analysis.arms))
    g = {site: family.mean(own[0] @ z) for site, own in psi.items()}
    slopes: dict[str, Floats] = {
        site: eta * (shares * family.variance(g_m)) @ z.T for site, g_m in g.items()
    }

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {site: c @ np.sum(target.by_arm(eta * g_m), axis=0).T for site, g_m in g.items()}

    found = target.replicate("Applying the sources' models", block)
    return {site: Uncertain(draws) for site, draws in found.items()}, slopes


def rebuild(target: Target, site: str, summary: Summary, slope: Floats | None) -> list[Floats]:
    """The deviations (B + 1, k) of P_m, of G(ψ_m) through ψ_m, and of the untilted P_m."""
    eta, count = target.structural.eta, target.study.bootstrap.replicates
    terms, sent = eta.rank, len(summary.covariance)
    generator = generator_for(target.sample.draws.seed, site)
    # Roots are taken in the orthonormal basis, so that no column's units matter.
    standard = eta.project(np.eye(terms)).T
    normals = [standard_normals(generator, count, size) for size in (2 * terms, terms)]
    tilted, untilted = np.zeros((count + 1, 2 * terms)), np.zeros((count + 1, terms))
    if sent and target.R is not None:
        through = block_diagonal(
            np.eye(terms), np.zeros((terms, sent - terms)) if slope is None else slope
        )
        tilted = (target.R - target.R[0])[:, 1:] @ (through @ summary.jacobian).T
        tilted[1:] += normals[0] @ _joint_root(through @ summary.covariance @ through.T, standard)
    if len(summary.naive_covariance):
        untilted[1:] = normals[1] @ square_root(summary.naive_covariance, standard)
    return [tilted[:, :terms], tilted[:, terms:], untilted]


def _joint_root(covariance: Floats, standard: Floats) -> Floats:
    """Of P_m and G(ψ_m). Where ψ_m extrapolates wildly, G's rounding would swamp P_m's variance."""
    terms = len(standard)
    of_P, of_G = covariance[:terms, :terms], covariance[terms:, terms:]
    if np.trace(standard @ (of_G - SWAMPING * of_P) @ standard.T) > 0:
        return block_diagonal(square_root(of_P, standard), square_root(of_G, standard))
    return square_root(covariance, block_diagonal(standard, standard))
