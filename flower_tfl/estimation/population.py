"""The target's treated, or its overlap population: its rows, weighted by a function h of e(X).

e is the target's own propensity score, unclipped. h is scaled to mean 1 in every replicate.

    population   h in R, G, M and the effects   h in P_1
    treated      A                              e, over the share treated
    overlap      e (1 − e)                      the same

The target's π and g are fitted without h, and the sources only see R.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability import vet_propensity
from flower_tfl.estimation.fits.ridge import ridge_follow_up, ridge_propensity
from flower_tfl.estimation.nuisances import FollowUp, Propensity, fit_follow_up, fit_propensity
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Key, Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import mean, predicted
from flower_tfl.numerics.families import LOGIT
from flower_tfl.protocol.reasons import Refusal, reason, together
from flower_tfl.study.estimator_table import ExactFit

H = " h"
"""The column that holds h in the full data. No study's column begins with a space."""


@dataclass(frozen=True)
class WeightModels:
    """How the target fits π and W from case weights, and whether each replicate refits them."""

    propensity: Callable[[Designs, Floats], Propensity]
    follow_up: Callable[[Designs, Floats], FollowUp | None]
    are_refitted: bool


_WEIGHT_MODELS: dict[ExactFit, WeightModels] = {
    "glm": WeightModels(fit_propensity, fit_follow_up, are_refitted=True),
    "ridge": WeightModels(ridge_propensity, ridge_follow_up, are_refitted=False),
    "learnt": WeightModels(ridge_propensity, ridge_follow_up, are_refitted=False),
}


def weight_models(target: Sample) -> WeightModels:
    return _WEIGHT_MODELS[target.analysis.pipeline.target_fit]


@dataclass(frozen=True, eq=False)
class Scores:
    """e(X), in the data and in each replicate."""

    site: Designs
    fit: Propensity

    def at(self, positions: slice) -> Floats:
        """(b, m)"""
        theta = self._in_replicates[positions] if positions.start else self.fit.gamma[0].theta
        return np.asarray(predicted(LOGIT, theta, self.site.bases["propensity"].columns), float)

    @cached_property
    def _in_replicates(self) -> Floats:
        """(B + 1, r): γ. A ridge model takes one Newton step, since it is never refitted."""
        sample = self.site.sample
        (full,) = self.fit.gamma

        def block(positions: slice, c: Floats) -> dict[int, Floats]:
            if not positions.start:
                return {0: full.theta}
            if not weight_models(sample).are_refitted:
                x = self.site.bases["propensity"].columns
                scores = mean((c - sample.shares) * full.residuals[0], x)
                return {0: full.theta + scores @ full.inverse_information()}
            (gamma,) = fit_propensity(self.site, c, self.fit).gamma
            return {0: np.where(gamma.solved[:, None], gamma.theta, full.theta)}

        return sample.replicate("Weighting the population", block, self.site.width)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class Population(Sample):
    """All the target's rows, with h as a further sample weight."""

    scores: Scores

    @cached_property
    def weight(self) -> Floats:
        name = self.study.sample_weights
        h = self.columns[H]
        given = h if name is None else h * self.columns[name]
        return given * (self.rows / (given @ self.counts))

    def replicate(
        self, task: str, function: Callable[[slice, Floats], dict[Key, Floats]], width: int = 1
    ) -> dict[Key, Floats]:
        def block(positions: slice, c: Floats) -> dict[Key, Floats]:
            return function(positions, case_weights(self, positions, c)[0])

        return all_patients(self).replicate(task, block, width)

    def with_continuous_weights(self) -> "Population":
        sample = all_patients(self).with_continuous_weights()
        scores = replace(self.scores, site=replace(self.scores.site, sample=sample))
        return replace(self, draws=sample.draws, scores=scores)

    def of_columns(self, variables: Sequence[str], table: Table) -> "Population":
        """Rows that agree on some columns still differ in h."""
        return self


def population_of(sample: Sample, name: str) -> Sample:
    """The rows that the estimates are for. Raises Refusal if the target has no such population."""
    study = sample.study
    if study.population == "all":
        return sample
    if not np.ptp(sample.arm[sample.shares > 0]):
        raise Refusal(together([reason("one_arm", study.treatment), reason("no_population")]))
    model = study.model("propensity", name)
    site = Designs(name, sample, {"propensity": model}, {"propensity": sample.basis(model)})
    fit = weight_models(sample).propensity(site, sample.shares[None])
    try:
        vet_propensity(site, fit)
    except Refusal as refusal:
        raise Refusal(together([refusal.reason, reason("no_population")])) from None
    scores = Scores(site, fit)
    h = sample.arm if study.population == "treated" else h_of(sample, scores.at(slice(0, 1))[0])
    fields = {key: getattr(sample, key) for key in Sample.__dataclass_fields__}
    return replace(Population(**fields, scores=scores), columns={**sample.columns, H: h})


def h_of(sample: Sample, e: Floats) -> Floats:
    """The probability that a patient with this propensity score is in the population."""
    match sample.study.population:
        case "treated":
            return e
        case "overlap":
            return e * (1 - e)
    return np.ones_like(e)


def case_weights(population: Sample, positions: slice, c: Floats) -> tuple[Floats, Floats | None]:
    """From the target's own case weights c (b, m): c h for R, G and M; and h for P_1, if any."""
    if not isinstance(population, Population):
        return c, None
    everyone = all_patients(population)
    h = h_of(everyone, population.scores.at(positions))
    weights = c * (everyone.arm if everyone.study.population == "treated" else h)
    # A resample with none of the treated keeps the data's weights, and P_1 masks it.
    total = weights.sum(axis=1, keepdims=True)
    is_empty = total < 1e-300
    total = np.where(is_empty, 1, total)
    return np.where(is_empty, population.shares, weights / total), h / total


def h_in_data(population: Sample, e: Floats | None = None) -> Floats | float:
    """(m,): h for P_1. That of the treated takes the best `e` there is, such as a learnt one."""
    everyone = all_patients(population)
    if e is not None and everyone.study.population == "treated":
        return e / float(everyone.shares @ everyone.arm)
    h = case_weights(population, slice(0, 1), everyone.shares[None])[1]
    return 1.0 if h is None else h[0]


def all_patients(population: Sample) -> Sample:
    """The same rows without h."""
    return population.scores.site.sample if isinstance(population, Population) else population


def members(population: Sample) -> Sample:
    """Without the rows that have no weight in it, for looking at replicate 0 alone."""
    inside = population.shares > 0
    return population.only(inside) if H in population.columns and not inside.all() else population
