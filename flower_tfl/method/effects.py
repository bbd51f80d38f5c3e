"""From an estimate and its covariance to treatment effects over the target's rows."""

import math
from dataclasses import dataclass

import numpy as np

from flower_tfl.method.estimators import Fit
from flower_tfl.method.findings import Estimate, Interval, Joint, JointTest, Subgroup
from flower_tfl.method.subgroups import Bins, is_continuous, rounded, rounding_step, subgroups
from flower_tfl.method.target import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.inference import wald_test
from flower_tfl.study.design import Columns, Model

CURVE_POINTS = 41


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
    """contrasts (points, k): mean d(x) with the modifier set to each value of the grid."""

    grid: Floats
    contrasts: Floats


class Effects:
    """The target's rows in the structural basis, as controls and as treated, and its subgroups."""

    def __init__(self, target: Target) -> None:
        self.target, self.table, self.study = target, target.table, target.study
        self.model = self.study.model("structural")
        self.control, self.treated = (self._rows(self.table.columns, arm) for arm in (0, 1))
        self.contrast = self.treated - self.control
        self.overall = self.contrast.mean(axis=1)
        modifiers = self.study.effect_modifiers
        self.groups = [Bins("", ("all",), np.zeros(self.table.rows, dtype=np.intp))]
        self.groups += [subgroups(self.study, self.table, name) for name in modifiers]
        self.members = [
            np.flatnonzero(bins.index == i) for bins in self.groups for i in range(len(bins.labels))
        ]
        self.tests = {name: self._modification(name) for name in modifiers}
        self.curves = {
            name: self._curve(name)
            for name in modifiers
            if is_continuous(self.study, self.table, name) and len(self.tests[name])
        }

    def subgroups(self) -> list[Subgroup]:
        found = []
        for bins in self.groups:
            rows = np.bincount(bins.index)
            hide = rows.min() < self.target.policy.min_cell  # the rest would give it away
            found += [
                Subgroup(modifier=bins.modifier or None, label=label, rows=None if hide else count)
                for label, count in zip(bins.labels, rows.tolist(), strict=True)
            ]
        return found

    def coefficients(self, fit: Fit) -> Joint:
        matrix = self.target.structural.to_design
        spread = None if fit.covariance is None else matrix.T @ fit.covariance @ matrix
        return joint(fit.theta @ matrix, spread)

    def overall_effect(self, fit: Fit) -> Interval:
        effect = self._averaged(fit, fit.theta @ self.contrast, self.contrast, 1)
        error = None if effect.covariance is None else math.sqrt(effect.covariance[0][0])
        return Interval(estimate=effect.values[0], std_error=error)

    def estimate(self, fit: Fit) -> Estimate:
        family, count = self.target.sample.family, len(self.members)
        control, treated = (family.mean(fit.theta @ rows) for rows in (self.control, self.treated))
        slope = self.treated * family.variance(treated) - self.control * family.variance(control)
        tests = {}
        df = self.study.bootstrap.replicates - fit.failed - 1
        for name, space in self.tests.items():
            if fit.covariance is not None and 0 < len(space) <= df:
                floor = 1e-12 * np.trace(fit.covariance)
                test = wald_test(space @ fit.theta, space @ fit.covariance @ space.T, floor, df)
                tests[name] = JointTest(**vars(test))
        return Estimate(
            coefficients=self.coefficients(fit),
            failed_replicates=fit.failed,
            weights=fit.weights,
            link_effects=self._averaged(fit, fit.theta @ self.contrast, self.contrast, count),
            absolute_effects=self._averaged(fit, treated - control, slope, count),
            modifier_tests=tests,
            curves={
                name: [interval(row, fit.theta, fit.covariance) for row in curve.contrasts]
                for name, curve in self.curves.items()
            },
        )

    def _averaged(self, fit: Fit, effect: Floats, slope: Floats, count: int) -> Joint:
        """Means of each row's effect in the first `count` subgroups, by the delta method.

        The rows are a sample of the target population, which adds a variance of its own.
        """
        members = self.members[:count]
        means = np.array([effect[rows].mean() for rows in members])
        if fit.covariance is None:
            return joint(means, None)
        gradient = np.array([slope[:, rows].mean(axis=1) for rows in members])
        influence = np.zeros((count, self.table.rows))
        for own, rows, mean in zip(influence, members, means, strict=True):
            own[rows] = (effect[rows] - mean) / len(rows)
        if self.table.cluster is not None:
            influence = np.array([np.bincount(self.table.cluster, own) for own in influence])
        return joint(means, gradient @ fit.covariance @ gradient.T + influence @ influence.T)

    def _rows(self, columns: Columns, arm: int) -> Floats:
        design = self._design(self.model, columns, arm, self.table.rows)
        return self.target.structural.basis.project(design.T).T

    def _design(self, model: Model, columns: Columns, arm: int, rows: int) -> Floats:
        return model.matrix({**columns, self.study.treatment: np.full(rows, float(arm))}, rows)

    def _modification(self, modifier: str) -> Floats:
        """(df, k): the directions of θ that make the effect depend on a modifier."""
        values = self.table.columns[modifier]
        fixed = {**self.table.columns, modifier: np.full_like(values, values[0])}
        change = self.contrast - (self._rows(fixed, 1) - self._rows(fixed, 0))
        sizes, vectors = np.linalg.eigh(change @ change.T / self.table.rows)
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
            self._design(part(False), self.table.columns, arm, self.table.rows).mean(axis=1)
            for arm in (0, 1)
        )
        shapes = part(True).matrix({modifier: grid}, len(grid)).T
        defined = np.isfinite(shapes).all(axis=1)
        contrasts = self.target.structural.basis.project(shapes[defined] * (treated - control))
        return _Curve(grid[defined], contrasts)
