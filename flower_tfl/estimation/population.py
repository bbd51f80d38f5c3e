"""Whom the estimates are for: the target's population, and then its subgroups.

The treated, or the overlap population, are the target's rows weighted by a function h of e(X).
e is the target's own propensity score, unclipped. h is scaled to mean 1 in every replicate.

    population   h in R, G, M and the effects   h in P_1
    treated      A                              e, over the share treated
    overlap      e (1 − e)                      the same

The target's π and g are fitted without h, and the sources only see R.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability import VetPropensity, vet_propensity, vet_ridge_propensity
from flower_tfl.estimation.fits.ridge import ridge_follow_up, ridge_propensity
from flower_tfl.estimation.samples.designs import Crosstab, Designs, crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Key, Sample
from flower_tfl.estimation.site_fit import FollowUp, Propensity, fit_follow_up, fit_propensity
from flower_tfl.numerics.arrays import Floats, Integers, Mask, weighted_quantiles
from flower_tfl.numerics.chunked import mean, predicted
from flower_tfl.numerics.families import LOGIT
from flower_tfl.protocol.reasons import Refusal, reason, together
from flower_tfl.study.estimator_table import ExactFit
from flower_tfl.study.formula import Factor, number_text

H = " h"
"""The column that holds h in the full data. No study's column begins with a space."""


@dataclass(frozen=True)
class WeightModels:
    """How the target fits π and W from case weights, and whether each replicate refits them."""

    propensity: Callable[[Designs, Floats], Propensity]
    follow_up: Callable[[Designs, Floats], FollowUp | None]
    vet_propensity: VetPropensity
    are_refitted: bool


_BY_RIDGE = WeightModels(
    ridge_propensity, ridge_follow_up, vet_ridge_propensity, are_refitted=False
)
_WEIGHT_MODELS: dict[ExactFit, WeightModels] = {
    "glm": WeightModels(fit_propensity, fit_follow_up, vet_propensity, are_refitted=True),
    "ridge": _BY_RIDGE,
    "learnt": _BY_RIDGE,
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
        weight_models(sample).vet_propensity(site, fit)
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
    patients = all_patients(population)
    h = h_of(patients, population.scores.at(positions))
    weights = c * (patients.arm if patients.study.population == "treated" else h)
    # A resample with none of the treated keeps the data's weights, and P_1 masks it.
    total = weights.sum(axis=1, keepdims=True)
    is_empty = total < 1e-300
    total = np.where(is_empty, 1, total)
    return np.where(is_empty, population.shares, weights / total), h / total


def h_in_data(population: Sample, e: Floats | None = None) -> Floats | float:
    """(m,): h for P_1. That of the treated takes the best `e` there is, such as a learnt one."""
    patients = all_patients(population)
    if e is not None and patients.study.population == "treated":
        return e / float(patients.shares @ patients.arm)
    h = case_weights(population, slice(0, 1), patients.shares[None])[1]
    return 1.0 if h is None else h[0]


def all_patients(population: Sample) -> Sample:
    """The same rows without h."""
    return population.scores.site.sample if isinstance(population, Population) else population


def members(population: Sample) -> Sample:
    """Without the rows that have no weight in it, for looking at replicate 0 alone."""
    inside = population.shares > 0
    return population.only(inside) if H in population.columns and not inside.all() else population


# Subgroups of the target by each modifier: its levels, or ranges of a continuous one.


_PARTS = {
    3: ("lowest third", "middle third", "highest third"),
    5: ("lowest fifth", "second fifth", "middle fifth", "fourth fifth", "highest fifth"),
}
FIFTHS_FROM = 250
"""Rows, so that each fifth has 50."""

TooFew = Callable[[Mask], bool]
"""The gate's verdict on a set of rows."""


@dataclass(frozen=True)
class Bins:
    """index: each row's group, as a position in `labels`. No group is empty."""

    modifier: str
    labels: tuple[str, ...]
    index: Integers


def everyone(sample: Sample) -> Bins:
    return Bins("", ("all",), np.zeros(len(sample.shares), dtype=np.intp))


def is_continuous(sample: Sample, column: str) -> bool:
    values = sample.columns[column]
    values = values[sample.shares > 0] if sample.study.population == "treated" else values
    many = len(set(values[:64].tolist())) > 3 or len(np.unique(values)) > 3
    return many and column not in sample.study.levels


def rounding_step(values: Floats, shares: Floats) -> float:
    """A tenth of the SD or finer. Quantiles are rounded to it, being patients' own values."""
    sd = math.sqrt(shares @ (values - shares @ values) ** 2)
    return float(10.0 ** (math.floor(math.log10(sd)) - 1))


def rounded(value: float, step: float) -> float:
    return float(f"{round(value / step) * step:.12g}")


def subgroups(sample: Sample, modifier: str, too_few: TooFew) -> Bins:
    """Over the sample's rows: the study's own cut points, or thirds, or the levels."""
    study = sample.study
    values = sample.columns[modifier]
    if modifier in study.subgroups:
        edges = [_Edge(cut, number_text(cut)) for cut in study.subgroups[modifier]]
        return _between(sample, modifier, edges, too_few)
    if is_continuous(sample, modifier):
        return _ranges(sample, modifier, 3, too_few)
    distinct, index = _groups(sample, values)
    if modifier in study.levels:
        return Bins(modifier, tuple(study.levels[modifier][int(i)] for i in distinct), index)
    return Bins(modifier, tuple(map(number_text, distinct.tolist())), index)


def _groups(sample: Sample, values: np.ndarray) -> tuple[np.ndarray, Integers]:
    """The population's values, and each row's place among them. Any other row takes the next."""
    present = np.unique(values[sample.shares > 0])
    return present, np.minimum(np.searchsorted(present, values), len(present) - 1)


def make_bins(sample: Sample, too_few: TooFew) -> list[Bins]:
    """Ranges of each continuous modifier over the sample's rows, for checking the working model."""
    parts = 5 if sample.rows >= FIFTHS_FROM else 3
    return [
        _ranges(sample, name, parts, too_few)
        for name in sample.study.effect_modifiers
        if is_continuous(sample, name)
    ]


@dataclass(frozen=True)
class _Edge:
    """A value on the edge belongs to the group below it, unless the edge `opens` the one above."""

    value: float
    text: str
    opens: bool = False


def _ranges(sample: Sample, modifier: str, parts: int, too_few: TooFew) -> Bins:
    """Equal parts. A value so common that it would empty a part is a group of its own."""
    values = sample.columns[modifier]
    shares = sample.shares
    cuts = weighted_quantiles(values, shares, np.arange(1, parts) / parts).tolist()
    step = rounding_step(values, shares)
    top = values[shares > 0].max()
    edges = []
    for cut in dict.fromkeys(cuts):
        if cuts.count(cut) > 1 or cut == top:
            edges += [_Edge(cut, number_text(cut), opens) for opens in (True, False)]
        else:
            edges.append(_Edge(cut, number_text(rounded(cut, step))))
    bins = _between(sample, modifier, edges, too_few)
    if len(edges) >= parts or len(bins.labels) < parts:
        return bins
    labels = (f"{part} ({limits})" for part, limits in zip(_PARTS[parts], bins.labels, strict=True))
    return replace(bins, labels=tuple(labels))


def _between(sample: Sample, modifier: str, edges: list[_Edge], too_few: TooFew) -> Bins:
    """A range with too few patients joins a neighbour: its effect would show their values."""
    values = sample.columns[modifier]
    passed = np.zeros(len(values), dtype=np.intp)
    for edge in edges:
        passed += (values >= edge.value) if edge.opens else (values > edge.value)
    present, index = _groups(sample, passed)
    for group in present if len(present) > 1 else ():
        if too_few(passed == group):
            gone = group if group == present[0] else group - 1
            return _between(sample, modifier, edges[:gone] + edges[gone + 1 :], too_few)
    ends = [None, *edges, None]
    return Bins(modifier, tuple(_label(ends[group], ends[group + 1]) for group in present), index)


def _label(low: _Edge | None, high: _Edge | None) -> str:
    if low is None:
        return "any" if high is None else f"{'below' if high.opens else 'up to'} {high.text}"
    if high is None:
        return f"{low.text} and above" if low.opens else f"above {low.text}"
    return (
        low.text if low.value == high.value else f"{low.text} to {'below ' * high.opens}{high.text}"
    )


def bin_contrasts(sample: Sample, bins: list[Bins]) -> Floats:
    """(contrasts × bins, arms × m): +1 for a bin's rows in an arm, and −1 for them as controls."""
    count = len(sample.analysis.arms)
    arm = np.concatenate([(sample.arm + turn) % count for turn in range(count)])
    rows = [
        np.tile(grouping.index == group, count) * ((arm == treated) * 1.0 - (arm == 0))
        for grouping in bins
        for treated in sample.analysis.contrasts
        for group in range(len(grouping.labels))
    ]
    return np.reshape(rows, (-1, len(arm)))


# Patients and events in the arms and their subgroups


def categorical_modifiers(sample: Sample) -> list[list[str]]:
    """Each as a list of one column, to cross with the arms in `events_by_cell`."""
    modifiers = sample.study.effect_modifiers
    return [[name] for name in modifiers if is_categorical(sample, Factor(name))]


def events_by_cell(sample: Sample, columns: list[str]) -> tuple[Crosstab, Floats]:
    """Patients whose outcome is known, and those with an event, by arm and by some columns.

    With clusters these are effective numbers, so that repeating a patient's row adds nobody.
    """
    table = crosstab(sample, [sample.study.treatment, *columns])
    counts = sample.counts * (sample.shares > 0) / sample.design_effect(sample.outcome)

    def count(rows: Mask) -> Floats:
        return np.bincount(table.cell, counts * rows, len(table.counts)).astype(float).round(6)

    return replace(table, counts=count(sample.outcomes.known)), count(sample.outcomes.events)


def has_tiny_cells(sample: Sample) -> bool:
    """Whether over a tenth of resamples would lose all of some cell's patients or events.

    That is so for two or fewer, since e⁻² is 0.14. Continuous weights lose none, but their spread
    then understates the error just as much.
    """
    kind = sample.analysis.kind
    for columns in [[], *categorical_modifiers(sample)]:
        table, events = events_by_cell(sample, columns)
        counts = [table.counts]
        if kind.has_events or sample.study.horizon is not None:
            counts.append(events)
        if kind.is_risk:
            counts.append(table.counts - events)
        if np.min(counts) <= 2:
            return True
    return False


def has_infinite_ratio(sample: Sample) -> bool:
    """Whether an arm, or else a subgroup's arm, has a mean outcome with an infinite link."""
    kind = sample.analysis.kind
    link = sample.analysis.link.link_name
    if not kind.has_events:
        return False
    for columns in [[], *categorical_modifiers(sample)]:
        table, events = events_by_cell(sample, columns)
        has_patients = table.counts > 0
        if (has_patients & (events == 0)).any():
            return link in ("logit", "log")
        if link == "logit" and (has_patients & (events == table.counts)).any():
            return True
    return False
