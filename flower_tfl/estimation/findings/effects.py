"""From an estimate and its covariance to treatment effects over the target's rows."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flower_tfl.estimation.estimators import Estimation, Solved
from flower_tfl.estimation.findings.records import (
    Estimate,
    Interval,
    Joint,
    JointTest,
    Sensitivity,
    Subgroup,
)
from flower_tfl.estimation.samples.subgroups import everyone, is_continuous, rounded, rounding_step
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, weighted_quantiles
from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.estimator_table import RECIPES

CURVE_POINTS = 41
Name = str | float
"""An estimator, or a value of `shared_bias`."""

Key = tuple[str, Name]


def joint(quantity: Uncertain) -> Joint:
    covariance = quantity.covariance.tolist() if quantity.has_interval else None
    return Joint(values=quantity.value.tolist(), covariance=covariance, df=quantity.cluster_df)


def intervals(quantity: Uncertain) -> list[Interval]:
    errors = [None] * len(quantity.value)
    if quantity.has_interval:
        errors = np.sqrt(np.maximum(np.diag(quantity.covariance), 0)).tolist()
    return [
        Interval(estimate=value, std_error=error, df=quantity.cluster_df)
        for value, error in zip(quantity.value.tolist(), errors, strict=True)
    ]


@dataclass(frozen=True)
class _Curve:
    """Mean d(x) with the modifier set to each value of the grid is shapes × mean[others].

    shapes (points, k) is the modifier's own part of each design column, and others (contrasts, k,
    m)
    the rest.
    """

    grid: Floats
    shapes: Floats
    others: Floats


@dataclass(frozen=True)
class _Averages:
    """means (contrasts, groups, q) of some values over each subgroup's rows, and their deviations
    (B + 1, contrasts, groups, q) in the target's replicates: the rows are a sample of its
    population.
    """

    means: Floats
    deviations: Floats


class Effects:
    """The target's rows in the structural basis, in each arm, and its subgroups.

    Effects are listed for every subgroup in one arm against the control, and then in the next.
    """

    def __init__(self, target: Target, fits: Mapping[Name, Solved]) -> None:
        self.target, self.study = target, target.study
        self.sample, self.model, self.fits = target.population, self.study.model("structural"), fits
        self.eta = self._rows(self.sample.columns)
        self.contrasts = self.eta[1:] - self.eta[0]
        self.overall = self.contrasts @ self.sample.shares
        modifiers = self.study.effect_modifiers
        self.groups = [everyone(self.sample), *target.subgroups]
        inside = self.sample.shares > 0 if self.study.population == "treated" else True
        self.members = [
            np.flatnonzero((bins.index == i) & inside)
            for bins in self.groups
            for i in range(len(bins.labels))
        ]
        self.tests = {name: self._modification(name) for name in modifiers}
        self.curves = {
            name: self._curve(name)
            for name in modifiers
            if is_continuous(self.sample, name) and len(self.tests[name])
        }
        self.averages = self._resample(
            {("contrast", ""): self.contrasts}
            | {("curve", name): curve.others for name, curve in self.curves.items()}
            | {("means", name): _beside_control(self._arms(fit)) for name, fit in fits.items()}
        )

    def subgroups(self) -> list[Subgroup]:
        sample, found = self.sample, []
        labels = [(bins.modifier or None, label) for bins in self.groups for label in bins.labels]
        for (modifier, label), rows in zip(labels, self.members, strict=True):
            spread = (
                0
                if sample.analysis.kind.has_events
                else sample.only(rows).outcome_sd(self.target.W[rows])
            )
            count = int(sample.counts[rows].sum())
            found.append(
                Subgroup(modifier=modifier, label=label, rows=count, outcome_sd=spread or None)
            )
        return found

    def coefficients(self, fit: Solved) -> Joint:
        return joint(fit.theta @ self.target.structural.to_beta)

    def overall_effects(self, fit: Solved) -> list[Interval]:
        """In all patients, for each arm against the control."""
        contrast = self.averages["contrast", ""]
        return intervals(_linear(fit.theta, contrast.means[:, :1], contrast.deviations[:, :, :1]))

    def overall_marginal_effects(self, fit: Solved, near: Name) -> list[Interval]:
        """In all patients, for a fit that lies close to the one called `near`.

        It shares that one's part of the error that comes from sampling the target's rows, which
        spares a pass over the replicates. Where no marginal effect is finite, it gives the
        conditional ones.
        """
        arms = self._arms(fit)
        means = np.array([self._means(pair) for pair in _beside_control(arms)])
        averages = _Averages(means, self.averages["means", near].deviations)
        marginal = _marginal(fit.theta, averages, self._slopes(arms), self.sample.analysis.link)
        if marginal is None:
            return self.overall_effects(fit)
        return marginal.intervals()[:: len(self.members)]

    def estimate(self, name: Name, with_curves: bool = True) -> Estimate:
        fit, link = self.fits[name], self.sample.analysis.link
        arms = self._arms(fit)
        contrast, means = self.averages["contrast", ""], self.averages["means", name]
        slopes = self._slopes(arms)
        tests = {
            modifier: _test_of_modification(fit.theta, space)
            for modifier, space in self.tests.items()
            if fit.theta.has_interval and 0 < len(space) <= fit.theta.df
        }
        return Estimate(
            coefficients=self.coefficients(fit),
            failed_replicates=fit.lost,
            weights=fit.weights,
            link_effects=joint(_linear(fit.theta, contrast.means, contrast.deviations)),
            absolute_effects=joint(_between_means(fit.theta, means, slopes, IDENTITY)),
            marginal_effects=_marginal(fit.theta, means, slopes, link),
            arm_means=self._means(arms).T.tolist(),
            modifier_tests=tests,
            curves={
                modifier: self._along(modifier, fit) for modifier in self.curves if with_curves
            },
            target_part=fit.target_part,
            moved=[] if fit.moved is None else (_less_control(slopes)[:, 0] @ fit.moved).tolist(),
        )

    def _arms(self, fit: Solved) -> Floats:
        """(arms, m): each row's mean outcome in each arm."""
        return self.sample.analysis.link.mean(fit.theta.value @ self.eta)

    def _slopes(self, arms: Floats) -> Floats:
        """(arms, groups, k): how each subgroup's mean changes with θ, from the rows' means."""
        by_row = self.eta * self.sample.analysis.link.variance(arms)[:, None]
        return np.array([self._means(one) for one in by_row])

    def _along(self, modifier: str, fit: Solved) -> list[Interval]:
        shapes, others = self.curves[modifier].shapes, self.averages["curve", modifier]
        eta = self.target.structural.eta
        contrasts = eta.project(shapes * others.means[:, :1]).reshape(-1, eta.rank)
        slopes = shapes * (fit.theta.value @ self.target.structural.to_beta)
        by_rows = (others.deviations[:, :, 0] @ slopes.T).reshape(len(fit.theta.draws), -1)
        return intervals(_averaged(fit.theta, contrasts @ fit.theta.value, contrasts, by_rows))

    def _means(self, values: Floats) -> Floats:
        """(groups, q) from (q, m)."""
        shares = self.sample.shares
        return np.array([values[:, i] @ shares[i] / shares[i].sum() for i in self.members])

    def _resample(self, values: Mapping[Key, Floats]) -> dict[Key, _Averages]:
        """To first order, so that a replicate which lacks a small subgroup still counts."""
        count, shares = len(self.contrasts), self.sample.shares
        stacked = np.concatenate(list(values.values()), axis=1).reshape(-1, len(shares))
        means = self._means(stacked)

        def centred(group: int) -> Floats:
            own: Floats = stacked[:, self.members[group]].T
            own -= means[group]  # in place, since this is where a large target's memory peaks
            return own

        def block(_: slice, weights: Floats) -> dict[int, Floats]:
            return {
                group: weights[:, rows] @ centred(group) / shares[rows].sum()
                for group, rows in enumerate(self.members)
            }

        found = self.sample.replicate("Averaging the effects", block)
        deviations = np.stack([one.reshape(len(one), count, -1) for one in found.values()], axis=2)
        means = means.reshape(len(means), count, -1).swapaxes(0, 1)
        ends = np.cumsum([one.shape[1] for one in values.values()])[:-1]
        parts = (np.split(one, ends, axis=-1) for one in (means, deviations))
        return dict(zip(values, map(_Averages, *parts), strict=True))

    def _rows(self, columns: Columns) -> Floats:
        """(arms, k, m): η in its basis."""
        design = self._design(self.model, columns).swapaxes(1, 2)
        return np.ascontiguousarray(self.target.structural.eta.project(design).swapaxes(1, 2))

    def _design(self, model: Model, columns: Columns) -> Floats:
        rows, arms = len(self.sample.shares), range(len(self.sample.analysis.arms))
        given = ({**columns, self.study.treatment: np.full(rows, float(arm))} for arm in arms)
        return np.array([model.matrix(one, rows) for one in given])

    def _modification(self, modifier: str) -> Floats:
        """(df, k): the directions of θ that make the effect depend on a modifier."""
        values = self.sample.columns[modifier]
        fixed = {**self.sample.columns, modifier: np.full_like(values, values[0])}
        changes = self.contrasts - _less_control(self._rows(fixed))
        sizes, vectors = np.linalg.eigh(sum(one * self.sample.shares @ one.T for one in changes))
        space: Floats = vectors[:, sizes > 1e-10].T
        return space

    def _curve(self, modifier: str) -> _Curve:
        """Over the middle 90% of a modifier, averaged over the other modifiers."""
        values, shares = self.sample.columns[modifier], self.sample.shares
        step = rounding_step(values, shares)
        low, high = weighted_quantiles(values, shares, np.array([0.05, 0.95]))
        # Inwards, so as to stay where the transforms are defined.
        ends = [rounded(math.ceil(low / step) * step, step), rounded(high // step * step, step)]
        start, stop = np.clip(sorted(ends), values.min(), values.max())
        grid = np.linspace(start, stop, CURVE_POINTS)

        def part(own: bool) -> Model:
            parts = tuple(
                tuple(one for one in column if (one.factor.column == modifier) == own)
                for column in self.model.parts
            )
            return Model((), self.model.names, parts)

        others = _less_control(self._design(part(False), self.sample.columns))
        shapes = part(True).matrix({modifier: grid}, len(grid)).T
        defined = np.isfinite(shapes).all(axis=1)
        return _Curve(grid[defined], shapes[defined], others)


def _test_of_modification(theta: Uncertain, space: Floats) -> JointTest:
    """A single term has one p-value, which is its coefficient's."""
    terms = theta @ space.T
    test = JointTest(**vars(terms.test(1e-12 * np.trace(theta.covariance))))
    return test.but(p_value=intervals(terms)[0].p_value) if test.df == len(space) == 1 else test


def _less_control(by_arm: Floats) -> Floats:
    differences: Floats = by_arm[1:] - by_arm[0]
    return differences


def _beside_control(by_arm: Floats) -> Floats:
    """(contrasts, 2, m): the control's values, and each other arm's."""
    return np.stack(np.broadcast_arrays(by_arm[0], by_arm[1:]), axis=1)


def _between_means(theta: Uncertain, means: _Averages, slopes: Floats, link: Family) -> Uncertain:
    """l(an arm's mean) − l(the control's), by the delta method. `slopes` are ∂mean/∂θ, by arm."""
    on_means = np.array([-1, 1]) / link.variance(means.means)
    gradient = on_means[..., :1] * slopes[0] + on_means[..., 1:] * slopes[1:]
    by_rows = np.vecdot(means.deviations, on_means).reshape(len(means.deviations), -1)
    effects = np.diff(link.link(means.means)).ravel()
    return _averaged(theta, effects, gradient.reshape(len(effects), -1), by_rows)


def _marginal(theta: Uncertain, means: _Averages, slopes: Floats, link: Family) -> Joint | None:
    """None if a mean is so near the end of its range that the link's value is not finite."""
    with np.errstate(all="ignore"):
        if not np.isfinite(link.link(means.means) / link.variance(means.means) ** 2).all():
            return None
    return joint(_between_means(theta, means, slopes, link))


def _averaged(theta: Uncertain, effects: Floats, gradient: Floats, by_rows: Floats) -> Uncertain:
    """Effects vary with θ, by `gradient`, and with the target's rows, by `by_rows`.

    θ is estimated from those same rows, so the two are summed within each replicate.
    """
    return theta @ gradient.T + Uncertain(effects - gradient @ theta.value + by_rows - by_rows[0])


def _linear(theta: Uncertain, contrasts: Floats, deviations: Floats) -> Uncertain:
    contrasts, by_rows = contrasts.reshape(-1, len(theta.value)), deviations @ theta.value
    return _averaged(theta, contrasts @ theta.value, contrasts, by_rows.reshape(len(by_rows), -1))


# How far fed_adaptive leans on the sources sharing no bias.


BIASES = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 16)
"""In units of the prior's scale. At the last, the answer is as good as the target's own."""

HALVINGS = 6


def over_biases(estimation: Estimation) -> dict[float, Solved]:
    """Empty if the study has no fed_adaptive, or it uses no source."""
    study, recipe = estimation.analysis.study, RECIPES["fed_adaptive"]
    if "fed_adaptive" not in study.estimators or not (sources := estimation.sources_of(recipe)):
        return {}
    biases = sorted({study.shared_bias, *(estimation.scale * step for step in BIASES)})
    return {bias: fit for bias in biases if (fit := estimation.adaptive(sources, bias))}


def sensitivity(
    estimation: Estimation, effects: Effects, fits: Mapping[float, Solved]
) -> Sensitivity:
    sources = estimation.sources_of(RECIPES["fed_adaptive"])
    analysis = estimation.analysis
    alpha = 1 - analysis.study.level

    def verdicts(bias: float) -> list[bool]:
        """Whether each arm's interval, as the answer states it, excludes the null value."""
        fit = fits.get(bias) or estimation.adaptive(sources, bias)
        assert fit is not None
        nearest = min(fits, key=lambda known: abs(known - bias))
        overall = effects.overall_marginal_effects(fit, nearest)
        if analysis.kind.is_risk and not analysis.has_ratios:
            return [effect.p_value_within_one < alpha for effect in overall]
        return [effect.p_value < alpha for effect in overall]

    return Sensitivity(
        biases=list(fits),
        estimates=[effects.estimate(bias, with_curves=False) for bias in fits],
        tipping_points=[
            _tipping_point(list(fits), verdicts, arm - 1) for arm in analysis.contrasts
        ],
    )


def _tipping_point(
    biases: list[float], verdicts: Callable[[float], list[bool]], contrast: int
) -> float | None:
    first = verdicts(biases[0])[contrast]
    for low, high in pairwise(biases):
        if verdicts(high)[contrast] != first:
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                low, high = (middle, high) if verdicts(middle)[contrast] == first else (low, middle)
            return high
    return None
