"""The `Adjustment` for learnt adjustment. ρ, W and ψ are the ridge models', and only P changes:

P = mean[ ρ ( W η(X, A) (Y − ĝ) / π̂ + Σ_a η(X, a) (ĝ − g) ) ]
"""

from dataclasses import replace
from itertools import count

import numpy as np

from flower_tfl.estimation.learnt.cross_fitting import Blend, Learner
from flower_tfl.estimation.learnt.features import make_features
from flower_tfl.estimation.learnt.folds import FOLDS, make_folds
from flower_tfl.estimation.learnt.formulas import outcome_out_of_fold, propensity_out_of_fold
from flower_tfl.estimation.learnt.trees import on_one_thread, require_learners
from flower_tfl.estimation.penalised.augmentation import Learning, PenalisedFit, augment, penalised
from flower_tfl.estimation.penalised.ridge_models import WeightLimits
from flower_tfl.estimation.penalised.ridge_outcome import RidgeFit
from flower_tfl.estimation.propensity import Propensity
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Adjustment, Nuisances
from flower_tfl.protocol.reasons import Reason, reason

LEAST_ROWS, LEAST_CLUSTERS, LEAST_EVENTS = 200, 2 * FOLDS, 20
"""Rows count if their outcome is known. For a risk, so many must also be without the event."""


def learnt(limits: WeightLimits | None) -> Adjustment:
    """Raises Refusal without the extra. It learns once, though P is made with ρ and without."""
    require_learners()
    blends: dict[Designs, tuple[Blend, Blend]] = {}
    formula_propensities: dict[Designs, Propensity] = {}

    def with_learners(site: Designs, fitted: Nuisances) -> PenalisedFit:
        # The fit with ρ is given the π of the fit without it, which is the learnt one by then.
        formula = formula_propensities.setdefault(site, fitted.propensity)
        fitted = replace(fitted, propensity=formula)
        by_formulas = augment(limits, site, fitted)
        if not can_learn(site.sample):
            return by_formulas
        if site not in blends:
            blends[site] = _learn(site, fitted)
        pi, g = blends[site]
        fit = by_formulas
        if pi.gain or g.gain:
            received = np.take_along_axis(pi.values, site.sample.arm[None].astype(np.intp), axis=0)
            propensity = replace(fitted.propensity, unclipped=received, learnt=pi.values)
            fit = augment(
                limits, site, replace(fitted, propensity=propensity), g.values.reshape(1, -1)
            )
        gains = {"propensity": pi.gain, "outcome": g.gain}
        return replace(fit, learning=Learning(gains, fit.P[0] - by_formulas.P[0]))

    return replace(penalised(limits), augment=with_learners)


def can_learn(sample: Sample) -> bool:
    outcomes, kind = sample.outcomes, sample.analysis.kind
    known, events = outcomes.known.sum(), outcomes.events.sum()
    rarer = min(events, known - events) if kind.is_risk else events if kind.has_events else known
    return bool(
        set(sample.study.adjusters) - set(sample.lacking)
        and known >= LEAST_ROWS
        and rarer >= LEAST_EVENTS
        and (sample.clusters or LEAST_CLUSTERS) >= LEAST_CLUSTERS
    )


def fallback_cautions(sample: Sample) -> tuple[Reason, ...]:
    falls_back = sample.analysis.is_learnt and sample.study.adjusters and not can_learn(sample)
    return (reason("too_small_to_learn"),) if falls_back else ()


def _learn(site: Designs, fitted: Nuisances) -> tuple[Blend, Blend]:
    sample, psi, steps = site.sample, fitted.psi, count(1)
    assert isinstance(psi, RidgeFit)
    folds, task = make_folds(sample), f"Learning at {site.name}, step"
    working, rows, weights = psi.working or psi, folds.learners, psi.equations.weights[0]
    learner = Learner(
        make_features(sample, rows).with_products(rows, (weights * working.errors)[rows]),
        folds,
        on_fold=lambda: sample.compute.progress(task, next(steps), 4 * FOLDS),
    )
    with on_one_thread():
        return (
            learner.propensity(propensity_out_of_fold(fitted.propensity, folds)),
            learner.outcome(outcome_out_of_fold(working, folds), weights),
        )
