"""The paper's exchange: a source sends P_m and ψ_m for every bootstrap replicate."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.estimability import blame
from flower_tfl.estimation.exchanges.interface import (
    Computed,
    DisclosureRules,
    Received,
    coefficients_by_model,
)
from flower_tfl.estimation.pipelines.summary import influence, on_what_is_sent
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.source_fit import PSI, TILTED, Fits, SourceFit, fit_source
from flower_tfl.estimation.structural import G, diverged
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.design import Model

TILT_FATE = "tilt_fate"
"""By replicate: 1 where the policy masks it, −1 where tilting failed, and otherwise 0."""


def compute(full: SourceFit, rules: DisclosureRules) -> Computed:
    """Raises Refusal if too many replicates are lost."""
    site, R, blamed = full.source.designs, full.source.R, Counter[str]()
    if not full.fits:
        return Computed({}, exposed=False)
    exposed = rules.influential(
        [on_what_is_sent(influence(site, fit), full) for fit in full.fits.values()]
    ).any()

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        means = None if R is None else R[positions]
        fits = fit_source(site, c, means, full.fits) if positions.start else full.fits
        if means is not None and (tilt := fits[TILTED].tilt):
            blamed.update(blame(site, tilt, means))
        return _allowed(fits, full, rules)

    sample = site.sample
    if rules.needs_continuous_weights(full):
        sample = sample.with_continuous_weights()
    task = f"Fitting {site.name}"
    arrays = sample.in_single_precision().replicate(task, block, site.width)
    fate = arrays.pop(TILT_FATE, None)
    for key in reversed(full.fits):
        if _loses_many(arrays[key], R):
            raise Refusal(_why_lost(fate if key == TILTED else None, blamed))
    if PSI in arrays and _loses_many(arrays[PSI], R):
        del arrays[PSI]
        return Computed(arrays, bool(exposed), cautions=(reason("outcome_model_unstable"),))
    return Computed(arrays, bool(exposed))


def _allowed(fits: Fits, full: SourceFit, rules: DisclosureRules) -> dict[str, Floats]:
    arrays = {key: fit.P for key, fit in fits.items()}
    if TILTED in fits and (tilt := fits[TILTED].tilt):
        allowed = rules.allows(tilt)
        arrays[TILTED] = masked(arrays[TILTED], allowed)
        arrays[TILT_FATE] = np.where(tilt.alpha.solved, ~allowed, -1.0)
        if full.outcome_model:
            keep = finite_rows(arrays[TILTED])
            arrays[PSI] = masked(full.outcome_model.coefficients(fits[TILTED]), keep)
    return arrays


def _loses_many(values: Floats, R: Floats | None) -> bool:
    """Replicates that the target itself masked do not count."""
    asked = slice(None) if R is None else finite_rows(R)
    lost = ~finite_rows(values[asked][1:])
    return bool(lost.sum() > MOST_LOST * len(lost))


def _why_lost(fate: Floats | None, blamed: Counter[str]) -> Reason:
    if fate is not None and fate.sum() > 0:
        return reason("low_effective_n")
    if fate is not None and blamed:
        return reason("unstable_tilting", *sorted(blamed, key=lambda name: (-blamed[name], name)))
    return reason("unstable_replicates")


def receive(target: Target, answers: Mapping[str, Answer]) -> Received:
    found, predictions = Received({}, {}, {}), dict[str, Floats]()
    for model, psi in coefficients_by_model(target, answers).items():
        predictions |= _predict(target.population, model, psi)
    for site, answer in answers.items():
        found.add(site, answer, predictions.get(site))
    return found


def _predict(sample: Sample, model: Model, psi: Mapping[str, Floats]) -> dict[str, Floats]:
    """G(ψ_m) on the target's rows, for sources that share one outcome design."""
    family = sample.analysis.kind.family
    z, eta = sample.every_arm(model, for_sources=True), sample.every_arm(sample.analysis.structural)

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        return {site: G(sample, c, family, own[positions], z, eta) for site, own in psi.items()}

    found = sample.replicate("Applying the sources' models", block)
    return {site: masked(own, ~diverged(sample, own)) for site, own in found.items()}
