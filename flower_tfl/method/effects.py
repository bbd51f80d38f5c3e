"""From an estimate and its covariance to treatment effects over the target's rows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flower_tfl.method.estimators import Fit
from flower_tfl.method.findings import Estimate, Interval, Joint, JointTest, Subgroup
from flower_tfl.method.subgroups import Bins, is_continuous, rounded, rounding_step, subgroups
from flower_tfl.numerics.arrays import Floats, covariance
from flower_tfl.numerics.inference import wald_test
from flower_tfl.steps.target import Target
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.estimators import Estimator

CURVE_POINTS = 41
Key = tuple[str, str]


def joint(values: Floats, covariance: Floats | None) -> Joint:
    return Joint(
        values=values.tolist(), covariance=None if covariance is None else covariance.tolist()
    )


def interval(contrast: Floats, theta: Floats, covariance: Floats | None) -> Interval:
    variance = None if covariance is None else max(float(contrast @ covariance @ contrast), 0)
    error = None if variance is None else math.sqrt(variance)
    return Interval(estimate=float(contrast @ theta), std_error=error)


@dataclass(frozen=True)
class _Curve:
    """Mean d(x) with the modifier set to each value of the grid is shapes × mean[others].

    shapes (points, k) is the modifier's own part of each design column, and others (k, m) the rest.
    """

    grid: Floats
    shapes: Floats
    others: Floats


@dataclass(frozen=True)
class _Averages:
    """means (groups, q) of some values over each subgroup's rows, and their deviations
    (B, groups, q) in the target's replicates: the rows are a sample of its population."""

    means: Floats
    deviations: Floats


class Effects:
    """The target's rows in the structural basis, as controls and as treated, and its subgroups."""

    def __init__(self, target: Target, fits: Mapping[Estimator, Fit]) -> None:
        self.target, self.table, self.study = target, target.table, target.study
        self.sample, self.model, self.fits = target.sample, self.study.model("structural"), fits
        self.control, self.treated = (self._rows(self.sample.columns, arm) for arm in (0, 1))
        self.contrast = self.treated - self.control
        self.overall = self.contrast @ self.sample.shares
        modifiers = self.study.effect_modifiers
        self.groups = [Bins("", ("all",), np.zeros(len(self.sample.shares), dtype=np.intp))]
        self.groups += [subgroups(self.study, self.table, self.sample, name) for name in modifiers]
        self.members = [
            np.flatnonzero(bins.index == i) for bins in self.groups for i in range(len(bins.labels))
        ]
        self.tests = {name: self._modification(name) for name in modifiers}
        self.curves = {
            name: self._curve(name)
            for name in modifiers
            if is_continuous(self.study, self.table, name) and len(self.tests[name])
        }
        self.averages = self._resample(
            {("contrast", ""): self.contrast}
            | {("curve", name): curve.others for name, curve in self.curves.items()}
            | {("effect", name): np.diff(self._arms(fit), axis=0) for name, fit in fits.items()}
        )

    def subgroups(self) -> list[Subgroup]:
        found, counts, outcome = [], self.sample.counts, self.sample.outcome
        for bins in self.groups:
            rows = np.bincount(bins.index, counts)
            hide = rows.min() < max(self.target.policy.min_cell, 1)  # the rest would give it away
            means = np.bincount(bins.index, counts * outcome) / rows
            squares = np.bincount(bins.index, counts * (outcome - means[bins.index]) ** 2)
            for label, count, square in zip(bins.labels, rows, squares, strict=True):
                has_sd = self.study.family == "continuous" and count > 1 and not hide
                found.append(
                    Subgroup(
                        modifier=bins.modifier or None,
                        label=label,
                        rows=None if hide else int(count),
                        outcome_sd=math.sqrt(square / (count - 1)) if has_sd else None,
                    )
                )
        return found

    def coefficients(self, fit: Fit) -> Joint:
        matrix = self.target.structural.to_beta
        spread = None if fit.covariance is None else matrix.T @ fit.covariance @ matrix
        return joint(fit.theta @ matrix, spread)

    def overall_effect(self, fit: Fit) -> Interval:
        contrast = self.averages["contrast", ""]
        return _intervals(_linear(fit, contrast.means[:1], contrast.deviations[:, :1]))[0]

    def estimate(self, name: Estimator) -> Estimate:
        fit, family = self.fits[name], self.sample.analysis.link
        control, treated = arms = self._arms(fit)
        slope = self.treated * family.variance(treated) - self.control * family.variance(control)
        contrast, effect = self.averages["contrast", ""], self.averages["effect", name]
        tests = {}
        df = self.study.bootstrap.replicates - fit.failed - 1
        for modifier, space in self.tests.items():
            if fit.covariance is not None and 0 < len(space) <= df:
                floor = 1e-12 * np.trace(fit.covariance)
                test = wald_test(space @ fit.theta, space @ fit.covariance @ space.T, floor, df)
                tests[modifier] = JointTest(**vars(test))
        return Estimate(
            coefficients=self.coefficients(fit),
            failed_replicates=fit.failed,
            weights=fit.weights,
            link_effects=_linear(fit, contrast.means, contrast.deviations),
            absolute_effects=_by_delta_method(
                fit, effect.means[:, 0], self._means(slope), effect.deviations[..., 0]
            ),
            arm_means=self._means(arms).T.tolist(),
            modifier_tests=tests,
            curves={modifier: self._along(modifier, fit) for modifier in self.curves},
        )

    def _arms(self, fit: Fit) -> Floats:
        """(2, m): each row's mean outcome as a control, and as treated."""
        return self.sample.analysis.link.mean(
            np.stack([fit.theta @ self.control, fit.theta @ self.treated])
        )

    def _along(self, modifier: str, fit: Fit) -> list[Interval]:
        shapes, others = self.curves[modifier].shapes, self.averages["curve", modifier]
        project = self.target.structural.eta.project
        deviations = project(shapes * others.deviations[:, :1])
        return _intervals(_linear(fit, project(shapes * others.means[0]), deviations))

    def _means(self, values: Floats) -> Floats:
        """(groups, q) from (q, m)."""
        shares = self.sample.shares
        return np.array([values[:, i] @ shares[i] / shares[i].sum() for i in self.members])

    def _resample(self, values: Mapping[Key, Floats]) -> dict[Key, _Averages]:
        """To first order, so that a replicate which lacks a small subgroup still counts."""
        stacked, shares = np.vstack(list(values.values())), self.sample.shares
        means = self._means(stacked)

        def block(_: slice, weights: Floats) -> dict[int, Floats]:
            return {
                group: weights[:, rows] @ (stacked[:, rows].T - means[group]) / shares[rows].sum()
                for group, rows in enumerate(self.members)
            }

        found = self.sample.replicate("Averaging the effects", block)
        deviations = np.stack(list(found.values()), axis=1)[1:]
        ends = np.cumsum([len(one) for one in values.values()])
        return {
            key: _Averages(means[:, end - len(one) : end], deviations[..., end - len(one) : end])
            for (key, one), end in zip(values.items(), ends, strict=True)
        }

    def _rows(self, columns: Columns, arm: int) -> Floats:
        design = self._design(self.model, columns, arm, len(self.sample.shares))
        return self.target.structural.eta.project(design.T).T

    def _design(self, model: Model, columns: Columns, arm: int, rows: int) -> Floats:
        return model.matrix({**columns, self.study.treatment: np.full(rows, float(arm))}, rows)

    def _modification(self, modifier: str) -> Floats:
        """(df, k): the directions of θ that make the effect depend on a modifier."""
        values = self.sample.columns[modifier]
        fixed = {**self.sample.columns, modifier: np.full_like(values, values[0])}
        change = self.contrast - (self._rows(fixed, 1) - self._rows(fixed, 0))
        sizes, vectors = np.linalg.eigh(change * self.sample.shares @ change.T)
        space: Floats = vectors[:, sizes > 1e-10].T
        return space

    def _curve(self, modifier: str) -> _Curve:
        """Over the middle 90% of a modifier, averaged over the other modifiers."""
        values = self.table.columns[modifier]
        step = rounding_step(values)
        low, high = np.quantile(values, [0.05, 0.95])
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

        control, treated = (
            self._design(part(False), self.sample.columns, arm, len(self.sample.shares))
            for arm in (0, 1)
        )
        shapes = part(True).matrix({modifier: grid}, len(grid)).T
        defined = np.isfinite(shapes).all(axis=1)
        return _Curve(grid[defined], shapes[defined], treated - control)


def _by_delta_method(fit: Fit, effects: Floats, gradient: Floats, by_rows: Floats) -> Joint:
    """Effects vary with θ, by `gradient`, and with the target's rows, by (B, effects) `by_rows`.

    θ is estimated from those same rows, so the two are summed within each replicate.
    """
    if fit.covariance is None:
        return joint(effects, None)
    beyond = fit.covariance - covariance(fit.replicates)  # 0 but for fed_adaptive
    both = covariance(fit.replicates @ gradient.T + by_rows)
    return joint(effects, both + gradient @ beyond @ gradient.T)


def _linear(fit: Fit, contrasts: Floats, deviations: Floats) -> Joint:
    return _by_delta_method(fit, contrasts @ fit.theta, contrasts, deviations @ fit.theta)


def _intervals(effects: Joint) -> list[Interval]:
    spread = effects.covariance
    return [
        Interval(estimate=value, std_error=math.sqrt(max(spread[i][i], 0)) if spread else None)
        for i, value in enumerate(effects.values)
    ]
