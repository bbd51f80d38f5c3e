"""The summary exchange: a source sends P_m and ψ_m once, with a Jacobian and a covariance."""

from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.exchanges.influence import Influence, influence, on_what_is_sent
from flower_tfl.estimation.exchanges.interface import (
    Computed,
    DisclosureRules,
    Received,
    coefficients_by_model,
)
from flower_tfl.estimation.exchanges.rebuilding import linear_predictions, rebuild
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.source_fit import PSI, TILTED, UNTILTED, SourceFit
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.matrices import block_diagonal
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.values import Summary


def compute(full: SourceFit, rules: DisclosureRules) -> Computed:
    """If a patient stands out, V is model-based. That would lose the correlation in clusters."""
    site = full.source.designs
    found = {key: influence(site, fit) for key, fit in full.fits.items()}
    influential = rules.influential([on_what_is_sent(one, full) for one in found.values()])
    hidden = influential & (site.sample.cluster is None)
    arrays = {key: fit.P for key, fit in full.fits.items()}
    if full.outcome_model:
        arrays[PSI] = full.outcome_model.coefficients(full.fits[TILTED])
    summary = _summarise(full, found.get(TILTED), found.get(UNTILTED), hidden)
    return Computed(arrays, bool(influential.any()) and not summary.model_based, summary)


def _summarise(
    full: SourceFit, tilted: Influence | None, untilted: Influence | None, hidden: Mask
) -> Summary:
    site, model_based = full.source.designs, bool(hidden.any())
    terms = len(site.eta)

    def covariance(found: Influence) -> Floats:
        return found.model_based() if model_based else found.sandwich()

    jacobian = joint = np.zeros((0, 0))
    if tilted:
        z = site.bases["outcome"]
        psi = site.sample.to_sent(site.models["outcome"], z.to_design(np.eye(z.rank)))
        to_sent = block_diagonal(np.eye(terms), psi.T)[: None if full.outcome_model else terms]
        jacobian = to_sent @ tilted.jacobian(without=hidden) * full.source.seen[1:]
        joint = to_sent @ covariance(tilted) @ to_sent.T
    alone = covariance(untilted)[:terms, :terms] if untilted else np.zeros((0, 0))
    names = site.models["tilting"].names[1:] if tilted else ()
    return Summary(names, jacobian, (joint + joint.T) / 2, (alone + alone.T) / 2, model_based)


def receive(target: Target, answers: Mapping[str, Answer]) -> Received:
    found = Received({}, {}, {})
    predictions, slopes = dict[str, Uncertain](), dict[str, Floats]()
    for model, psi in coefficients_by_model(target, answers).items():
        own, own_slopes = linear_predictions(target.population, model, psi)
        predictions, slopes = predictions | own, slopes | own_slopes
    for site, answer in answers.items():
        assert answer.summary is not None
        G = predictions[site].draws if site in predictions else None
        found.add(site, answer, G, rebuild(target, site, answer.summary, slopes.get(site)))
    return found
