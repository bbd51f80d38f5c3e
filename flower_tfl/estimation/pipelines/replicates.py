"""The paper's pipeline: a source refits in every bootstrap replicate, and sends each P_m and ψ_m.

At the target, replicate b of every source pairs with the target's own replicate b.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from flower_tfl.estimation.estimability import blame
from flower_tfl.estimation.evidence import Errors, Evidence, as_sent, with_terms
from flower_tfl.estimation.pipelines.summary import (
    coefficients_by_model,
    influence,
    on_what_is_sent,
)
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.estimation.source_fit import (
    PSI,
    TILTED,
    DisclosureRules,
    SourceFit,
    Unreleased,
    fit_source,
)
from flower_tfl.estimation.structural import G, diverged
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.design import Model

TILT_STATUS = "tilt_status"
"""By replicate: 1 where the policy masks it, −1 where tilting failed, and otherwise 0."""


# The source's end


def compute(full: SourceFit[SiteFit], rules: DisclosureRules) -> Unreleased:
    """Refit in every replicate. Raises Refusal if too many are lost."""
    if not full.fits:
        return Unreleased({})
    site = full.source.designs
    R = full.source.R
    influences = [on_what_is_sent(influence(site, fit), full) for fit in full.fits.values()]
    shows_an_outlier = bool(rules.influential(influences).any())
    unmatched_terms = Counter[str]()

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        means = None if R is None else R[positions]
        fits = fit_source(site, c, means, full.fits) if positions.start else full.fits
        if means is not None and (tilt := fits[TILTED].tilt):
            unmatched_terms.update(blame(site, tilt, means))
        return _allowed(fits, full, rules)

    sample = site.sample
    if rules.needs_continuous_weights(full):
        sample = sample.with_continuous_weights()
    arrays = sample.in_single_precision().replicate(f"Fitting {site.name}", block, site.width)

    tilt_status = arrays.pop(TILT_STATUS, None)
    for field in reversed(list(full.fits)):  # the tilted fit first, since it can say why
        if _loses_many(arrays[field], R):
            raise Refusal(_why_lost(tilt_status if field == TILTED else None, unmatched_terms))
    cautions: tuple[Reason, ...] = ()
    if PSI in arrays and _loses_many(arrays[PSI], R):
        del arrays[PSI]
        cautions = (reason("outcome_model_unstable"),)
    return Unreleased(arrays, shows_an_outlier=shows_an_outlier, cautions=cautions)


def _allowed(
    fits: Mapping[str, SiteFit], full: SourceFit[SiteFit], rules: DisclosureRules
) -> dict[str, Floats]:
    """P_m and ψ_m of some replicates, masked where ρ rests on too few patients."""
    arrays = {field: fit.P for field, fit in fits.items()}
    tilt = fits[TILTED].tilt if TILTED in fits else None
    if tilt is None:
        return arrays
    allowed = rules.allows(tilt)
    arrays[TILTED] = masked(arrays[TILTED], allowed)
    arrays[TILT_STATUS] = np.where(tilt.alpha.solved, ~allowed, -1.0)
    if full.outcome_model:
        psi = full.outcome_model.coefficients(fits[TILTED])
        arrays[PSI] = masked(psi, finite_rows(arrays[TILTED]))
    return arrays


def _loses_many(values: Floats, R: Floats | None) -> bool:
    """Whether too many replicates failed here. Those that the target itself masked do not count."""
    asked = slice(None) if R is None else finite_rows(R)
    lost = ~finite_rows(values[asked][1:])
    return bool(lost.sum() > MOST_LOST * len(lost))


def _why_lost(tilt_status: Floats | None, unmatched_terms: Counter[str]) -> Reason:
    if tilt_status is not None and tilt_status.sum() > 0:
        return reason("low_effective_n")
    if tilt_status is not None and unmatched_terms:
        commonest_first = sorted(unmatched_terms, key=lambda name: (-unmatched_terms[name], name))
        return reason("unstable_tilting", *commonest_first)
    return reason("unstable_replicates")


# The target's end


def receive(target: Target, answers: Mapping[str, Answer]) -> dict[str, Evidence]:
    """Every site's evidence, the target's first. The replicates hold all of a source's error."""
    G_by_site: dict[str, Floats] = {}
    for model, psi in coefficients_by_model(target, answers).items():
        G_by_site |= _predict(target.population, model, psi)
    evidence = {target.name: target.evidence}
    for site, answer in answers.items():
        sent = as_sent(target.sample.analysis, site, answer)
        evidence[site] = with_terms(sent, answer, G_by_site.get(site), Errors())
    return evidence


def _predict(target: Sample, model: Model, psi: Mapping[str, Floats]) -> dict[str, Floats]:
    """G(ψ_m) on the target's rows, for sources that share one outcome design."""
    family = target.analysis.kind.family
    z = target.every_arm(model, for_sources=True)
    eta = target.every_arm(target.analysis.structural)

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        return {site: G(target, c, family, psi_m[positions], z, eta) for site, psi_m in psi.items()}

    G_by_site = target.replicate("Applying the sources' models", block)
    return {site: masked(G_m, ~diverged(target, G_m)) for site, G_m in G_by_site.items()}
