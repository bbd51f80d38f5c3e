"""From an estimate and its covariance to treatment effects over the target's rows.

`Effects` works them out for each subgroup, and along each continuous modifier. Then come the delta
method's steps, and the sensitivity of fed_adaptive to a bias that all the sources share.

θ are the structural coefficients in their orthonormal basis, and d(x) is a row's design in a
treated arm less that as a control. "Contrasts" are the treated arms, each against the control.
"""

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
from flower_tfl.estimation.population import everyone, is_continuous, rounded, rounding_step
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, weighted_quantiles
from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.estimator_table import RECIPES

CURVE_POINTS = 41

BIASES = (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 16)
"""In units of the prior's scale. At the last, the answer is as good as the target's own."""

HALVINGS = 6
"""Of the range in which a tipping point lies."""

Name = str | float
"""An estimator, or a value of `shared_bias`."""

Key = tuple[str, Name]
"""What is averaged over the rows: the "contrast" d(x), a modifier's "curve", or a fit's "means"."""


def joint(quantity: Uncertain) -> Joint:
    """A quantity with its covariance, as a result keeps it."""
    covariance = quantity.covariance.tolist() if quantity.has_interval else None
    return Joint(values=quantity.value.tolist(), covariance=covariance, df=quantity.cluster_df)


def intervals(quantity: Uncertain) -> list[Interval]:
    """Each of a quantity's entries with its standard error, as a result keeps it."""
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

    shapes  (points, k) the modifier's own factor of each design column
    others  (contrasts, k, m) the product of its other factors
    """

    grid: Floats
    shapes: Floats
    others: Floats


@dataclass(frozen=True)
class _Averages:
    """Some values averaged over each subgroup's rows, which are a sample of its population.

    means       (contrasts, groups, q)
    deviations  (B + 1, contrasts, groups, q) from those, in the target's replicates
    """

    means: Floats
    deviations: Floats


class Effects:
    """The effects of some fits, which share one pass over the target's replicates.

    Effects are listed for every subgroup in one arm against the control, and then in the next.

    eta        (arms, k, m) each row's structural design in each arm, in the basis of θ
    contrasts  (contrasts, k, m) each row's d(x), whose mean is `overall`
    members    the rows of each subgroup, all patients first
    tests      for each modifier, the directions of θ that its test is of
    """

    def __init__(self, target: Target, fits: Mapping[Name, Solved]) -> None:
        self.target = target
        self.study = target.study
        self.sample = target.population
        self.model = self.study.model("structural")
        self.fits = fits

        self.eta = self._in_basis(self.sample.columns)
        self.contrasts = _less_control(self.eta)
        self.overall = self.contrasts @ self.sample.shares

        self.groups = [everyone(self.sample), *target.subgroups]
        in_population = self.sample.shares > 0 if self.study.population == "treated" else True
        self.members = [
            np.flatnonzero((bins.index == group) & in_population)
            for bins in self.groups
            for group in range(len(bins.labels))
        ]

        modifiers = self.study.effect_modifiers
        self.tests = {name: self._directions_of_modification(name) for name in modifiers}
        self.curves = {
            name: self._curve(name)
            for name in modifiers
            if is_continuous(self.sample, name) and len(self.tests[name])
        }

        by_row: dict[Key, Floats] = {("contrast", ""): self.contrasts}
        for modifier, curve in self.curves.items():
            by_row["curve", modifier] = curve.others
        for name, fit in fits.items():
            by_row["means", name] = _beside_control(self._row_means(fit))
        self.averages = self._average(by_row)

    def subgroups(self) -> list[Subgroup]:
        """Each subgroup with its size, and for a measured outcome its SD."""
        sample = self.sample
        labels = [(bins.modifier or None, label) for bins in self.groups for label in bins.labels]
        subgroups = []
        for (modifier, label), rows in zip(labels, self.members, strict=True):
            sd = None
            if not sample.analysis.kind.has_events:
                sd = sample.only(rows).outcome_sd(self.target.W[rows]) or None
            count = int(sample.counts[rows].sum())
            subgroups.append(Subgroup(modifier=modifier, label=label, rows=count, outcome_sd=sd))
        return subgroups

    def estimate(self, name: Name, with_curves: bool = True) -> Estimate:
        """One of the fits with all its effects and tests."""
        fit = self.fits[name]
        theta = fit.theta
        row_means = self._row_means(fit)
        slopes = self._slopes(row_means)
        contrast = self.averages["contrast", ""]
        means = self.averages["means", name]
        tests = {
            modifier: _test_of_modification(theta, directions)
            for modifier, directions in self.tests.items()
            if theta.has_interval and 0 < len(directions) <= theta.df
        }
        curves = {}
        if with_curves:
            curves = {modifier: self._along(modifier, fit) for modifier in self.curves}
        moved = []
        if fit.moved is not None:
            moved = (_less_control(slopes)[:, 0] @ fit.moved).tolist()
        return Estimate(
            coefficients=self.coefficients(fit),
            failed_replicates=fit.lost,
            weights=fit.weights,
            link_effects=joint(_conditional(theta, contrast.means, contrast.deviations)),
            absolute_effects=joint(_between_means(theta, means, slopes, IDENTITY)),
            marginal_effects=_marginal(theta, means, slopes, self.sample.analysis.link),
            arm_means=self._group_means(row_means).T.tolist(),
            modifier_tests=tests,
            curves=curves,
            target_part=fit.target_part,
            moved=moved,
        )

    def coefficients(self, fit: Solved) -> Joint:
        """β, on the structural model's own columns."""
        return joint(fit.theta @ self.target.structural.to_beta)

    def overall_effects(self, fit: Solved) -> list[Interval]:
        """The conditional effect in all patients, for each arm against the control."""
        contrast = self.averages["contrast", ""]
        overall = _conditional(fit.theta, contrast.means[:, :1], contrast.deviations[:, :, :1])
        return intervals(overall)

    def overall_marginal_effects(self, fit: Solved, near: Name) -> list[Interval]:
        """The marginal effect in all patients, for a fit that lies close to the one called `near`.

        It shares that one's part of the error that comes from sampling the target's rows, which
        spares a pass over the replicates. Where no marginal effect is finite, it gives the
        conditional ones.
        """
        row_means = self._row_means(fit)
        means = np.array([self._group_means(pair) for pair in _beside_control(row_means)])
        averages = _Averages(means, self.averages["means", near].deviations)
        slopes = self._slopes(row_means)
        marginal = _marginal(fit.theta, averages, slopes, self.sample.analysis.link)
        if marginal is None:
            return self.overall_effects(fit)
        return marginal.intervals()[:: len(self.members)]

    def _row_means(self, fit: Solved) -> Floats:
        """(arms, m): each row's mean outcome in each arm."""
        return self.sample.analysis.link.mean(fit.theta.value @ self.eta)

    def _group_means(self, values: Floats) -> Floats:
        """(groups, q) from (q, m)."""
        shares = self.sample.shares
        return np.array(
            [values[:, rows] @ shares[rows] / shares[rows].sum() for rows in self.members]
        )

    def _slopes(self, row_means: Floats) -> Floats:
        """(arms, groups, k): how each subgroup's mean changes with θ."""
        by_row = self.eta * self.sample.analysis.link.variance(row_means)[:, None]
        return np.array([self._group_means(in_arm) for in_arm in by_row])

    def _along(self, modifier: str, fit: Solved) -> list[Interval]:
        """The conditional effect at each point of a modifier's grid."""
        theta = fit.theta
        structural = self.target.structural
        shapes = self.curves[modifier].shapes
        others = self.averages["curve", modifier]
        contrasts = structural.eta.project(shapes * others.means[:, :1])
        contrasts = contrasts.reshape(-1, structural.eta.rank)
        slopes = shapes * (theta.value @ structural.to_beta)
        by_rows = (others.deviations[:, :, 0] @ slopes.T).reshape(len(theta.draws), -1)
        return intervals(_with_both_errors(theta, contrasts @ theta.value, contrasts, by_rows))

    def _average(self, values: Mapping[Key, Floats]) -> dict[Key, _Averages]:
        """Average each of some (contrasts, q, m) over every subgroup, in every replicate.

        It is to first order, so that a replicate which lacks a small subgroup still counts.
        """
        contrasts = len(self.contrasts)
        shares = self.sample.shares
        stacked = np.concatenate(list(values.values()), axis=1).reshape(-1, len(shares))
        group_means = self._group_means(stacked)

        def centred(group: int) -> Floats:
            in_group: Floats = stacked[:, self.members[group]].T
            in_group -= group_means[group]  # in place: a large target's memory peaks here
            return in_group

        def block(_: slice, weights: Floats) -> dict[int, Floats]:
            return {
                group: weights[:, rows] @ centred(group) / shares[rows].sum()
                for group, rows in enumerate(self.members)
            }

        by_group = self.sample.replicate("Averaging the effects", block)
        deviations = np.stack(
            [draws.reshape(len(draws), contrasts, -1) for draws in by_group.values()], axis=2
        )
        means = group_means.reshape(len(group_means), contrasts, -1).swapaxes(0, 1)

        # Take the stack apart again.
        ends = np.cumsum([array.shape[1] for array in values.values()])[:-1]
        averages = map(
            _Averages, np.split(means, ends, axis=-1), np.split(deviations, ends, axis=-1)
        )
        return dict(zip(values, averages, strict=True))

    def _in_basis(self, columns: Columns) -> Floats:
        """(arms, k, m): the structural design of these rows in each arm, in the basis of θ."""
        design = self._design(self.model, columns).swapaxes(1, 2)
        return np.ascontiguousarray(self.target.structural.eta.project(design).swapaxes(1, 2))

    def _design(self, model: Model, columns: Columns) -> Floats:
        """(arms, k, m): a model's design, with all the rows put in each arm in turn."""
        rows = len(self.sample.shares)
        designs = []
        for arm in range(len(self.sample.analysis.arms)):
            in_arm = {**columns, self.study.treatment: np.full(rows, float(arm))}
            designs.append(model.matrix(in_arm, rows))
        return np.array(designs)

    def _directions_of_modification(self, modifier: str) -> Floats:
        """(df, k): the directions of θ that make the effect depend on a modifier."""
        values = self.sample.columns[modifier]
        held_fixed = {**self.sample.columns, modifier: np.full_like(values, values[0])}
        changes = self.contrasts - _less_control(self._in_basis(held_fixed))
        gram = sum(change * self.sample.shares @ change.T for change in changes)
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        directions: Floats = eigenvectors[:, eigenvalues > 1e-10].T
        return directions

    def _curve(self, modifier: str) -> _Curve:
        """Over the middle 90% of a modifier, averaged over the other modifiers."""
        values = self.sample.columns[modifier]
        step = rounding_step(values, self.sample.shares)
        low, high = weighted_quantiles(values, self.sample.shares, np.array([0.05, 0.95]))
        # Inwards, so as to stay where the transforms are defined.
        ends = [rounded(math.ceil(low / step) * step, step), rounded(high // step * step, step)]
        start, stop = np.clip(sorted(ends), values.min(), values.max())
        grid = np.linspace(start, stop, CURVE_POINTS)

        def factors(of_modifier: bool) -> Model:
            """The model with only the modifier's factors in each column, or only the others."""
            parts = tuple(
                tuple(part for part in column if (part.factor.column == modifier) == of_modifier)
                for column in self.model.parts
            )
            return Model((), self.model.names, parts)

        others = _less_control(self._design(factors(of_modifier=False), self.sample.columns))
        shapes = factors(of_modifier=True).matrix({modifier: grid}, len(grid)).T
        is_defined = np.isfinite(shapes).all(axis=1)
        return _Curve(grid[is_defined], shapes[is_defined], others)


def _test_of_modification(theta: Uncertain, directions: Floats) -> JointTest:
    """The joint test that θ is 0 in these directions. A single term has its own p-value."""
    terms = theta @ directions.T
    test = JointTest(**vars(terms.test(1e-12 * np.trace(theta.covariance))))
    if test.df == len(directions) == 1:
        return test.but(p_value=intervals(terms)[0].p_value)
    return test


def _less_control(by_arm: Floats) -> Floats:
    """Each other arm's values less the control's."""
    differences: Floats = by_arm[1:] - by_arm[0]
    return differences


def _beside_control(by_arm: Floats) -> Floats:
    """(contrasts, 2, m): the control's values, and each other arm's."""
    return np.stack(np.broadcast_arrays(by_arm[0], by_arm[1:]), axis=1)


# The delta method


def _conditional(theta: Uncertain, contrasts: Floats, deviations: Floats) -> Uncertain:
    """Mean d(x)'θ: the effect on the link's scale, between patients who are alike."""
    gradient = contrasts.reshape(-1, len(theta.value))
    by_rows = (deviations @ theta.value).reshape(len(deviations), -1)
    return _with_both_errors(theta, gradient @ theta.value, gradient, by_rows)


def _marginal(theta: Uncertain, means: _Averages, slopes: Floats, link: Family) -> Joint | None:
    """The effect between the arms' means; None if one is so extreme that its link is not finite."""
    with np.errstate(all="ignore"):
        if not np.isfinite(link.link(means.means) / link.variance(means.means) ** 2).all():
            return None
    return joint(_between_means(theta, means, slopes, link))


def _between_means(theta: Uncertain, means: _Averages, slopes: Floats, link: Family) -> Uncertain:
    """link(an arm's mean) − link(the control's). `slopes` are ∂mean/∂θ, by arm."""
    on_means = np.array([-1, 1]) / link.variance(means.means)  # ∂effect/∂(each of the two means)
    gradient = on_means[..., :1] * slopes[0] + on_means[..., 1:] * slopes[1:]
    by_rows = np.vecdot(means.deviations, on_means).reshape(len(means.deviations), -1)
    effects = np.diff(link.link(means.means)).ravel()
    return _with_both_errors(theta, effects, gradient.reshape(len(effects), -1), by_rows)


def _with_both_errors(
    theta: Uncertain, effects: Floats, gradient: Floats, by_rows: Floats
) -> Uncertain:
    """Effects that vary with θ, by `gradient`, and with the target's rows, by `by_rows`.

    θ is estimated from those same rows, so the two are summed within each replicate.
    """
    return theta @ gradient.T + Uncertain(effects - gradient @ theta.value + by_rows - by_rows[0])


# How far fed_adaptive leans on the sources sharing no bias


def over_biases(estimation: Estimation) -> dict[float, Solved]:
    """fed_adaptive over a grid of `shared_bias`; empty if the study lacks it, or it is alone."""
    study = estimation.analysis.study
    if "fed_adaptive" not in study.estimators:
        return {}
    sources = estimation.sources_of(RECIPES["fed_adaptive"])
    if not sources:
        return {}
    biases = sorted({study.shared_bias, *(estimation.scale * step for step in BIASES)})
    fits = {bias: estimation.adaptive(sources, bias) for bias in biases}
    return {bias: fit for bias, fit in fits.items() if fit}


def sensitivity(
    estimation: Estimation, effects: Effects, fits: Mapping[float, Solved]
) -> Sensitivity:
    """The effects of the `fits` from `over_biases`, and each arm's tipping point."""
    sources = estimation.sources_of(RECIPES["fed_adaptive"])
    analysis = estimation.analysis
    alpha = 1 - analysis.study.level

    def excludes_null(bias: float) -> list[bool]:
        """Whether each arm's interval, as the answer states it, excludes the null value."""
        fit = fits.get(bias) or estimation.adaptive(sources, bias)
        assert fit is not None
        nearest = min(fits, key=lambda known: abs(known - bias))
        overall = effects.overall_marginal_effects(fit, nearest)
        if analysis.kind.is_risk and not analysis.has_ratios:
            return [effect.p_value_within_one < alpha for effect in overall]
        return [effect.p_value < alpha for effect in overall]

    biases = list(fits)
    return Sensitivity(
        biases=biases,
        estimates=[effects.estimate(bias, with_curves=False) for bias in biases],
        tipping_points=[
            _tipping_point(biases, excludes_null, arm - 1) for arm in analysis.contrasts
        ],
    )


def _tipping_point(
    biases: list[float], excludes_null: Callable[[float], list[bool]], contrast: int
) -> float | None:
    """The least bias at which one arm's verdict changes, by bisection; None if it never does."""
    first_verdict = excludes_null(biases[0])[contrast]
    for low, high in pairwise(biases):
        if excludes_null(high)[contrast] == first_verdict:
            continue
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            if excludes_null(middle)[contrast] == first_verdict:
                low = middle
            else:
                high = middle
        return high
    return None
