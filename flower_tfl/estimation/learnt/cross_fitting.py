"""π and ĝ out of fold: each the blend of a formula and of boosted trees with the least loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flower_tfl.estimation.learnt.features import Features
from flower_tfl.estimation.learnt.folds import FOLDS, Folds
from flower_tfl.estimation.learnt.trees import Boosting, Loss, Trees, fit_trees
from flower_tfl.numerics.arrays import Floats, Integers, slices

FOR_PROPENSITY = Boosting(0.2, (4, 8, 12, 20, 30))
FOR_OUTCOME = Boosting(0.25, (5, 10, 15, 25, 45, 75, 120))
LARGE_SAMPLE = 5_000
"""From so many rows on, the trees may have twice the rounds."""

SHARES = np.linspace(0, 1, 11)
AT_ONCE = 50_000
LEAST_PROBABILITY = 1e-4


@dataclass(frozen=True, eq=False)
class Blend:
    """`values` (arms, m). `gain` is the share of the formula's loss that went: 0 without trees."""

    values: Floats
    gain: float = 0


@dataclass(frozen=True, eq=False)
class Learner:
    """`on_fold` is told of each model that has been fitted, and of each fold predicted."""

    features: Features
    folds: Folds
    on_fold: Callable[[], None]

    def propensity(self, formula: Floats) -> Blend:
        """Each arm's probability, by log loss."""
        sample, rows = self.features.sample, self.folds.learners
        arm, x = sample.arm[rows].astype(np.intp), self.features.of(rows)
        fit = partial(self._fit, "log_loss", FOR_PROPENSITY, rows, x, arm * 1.0)
        trees, staged = fit(sample.shares[rows], len(formula))
        received = np.arange(len(rows))

        def loss(probabilities: Floats) -> Floats:
            return -np.log(np.maximum(probabilities[arm, received], LEAST_PROBABILITY))

        def predict(own: Trees, stop: int, some: Integers) -> Floats:
            return next(own.after([stop], self.features.of(some)))

        choice = self._choose(formula[:, rows], staged, loss, rows, sample.shares[rows])
        return self._blend(formula, trees, choice, predict)

    def outcome(self, formula: Floats, weights: Floats) -> Blend:
        """The mean in the arm received and then in each other, by squared error."""
        sample, features, kind = (
            self.features.sample,
            self.features,
            self.features.sample.analysis.kind,
        )
        rows = self.folds.learners[weights[self.folds.learners] > 0]
        y, x = sample.outcome[rows], features.with_arm(features.of(rows), sample.arm[rows])
        loss: Loss = (
            "log_loss" if kind.is_risk else "poisson" if kind.has_events else "squared_error"
        )
        centre = 0 if kind.has_events else float(np.median(y))
        scale = 1 if kind.is_risk else float(np.abs(y - centre).mean()) or 1
        standard = ((y - centre) / scale).astype(np.float32).astype(np.float64)
        trees, staged = self._fit(
            loss, FOR_OUTCOME, rows, x, standard, weights[rows], 2 * kind.is_risk
        )
        staged = {stop: centre + scale * found[-1:] for stop, found in staged.items()}

        def predict(own: Trees, stop: int, some: Integers) -> Floats:
            covariates, count = features.of(some), len(formula)
            arms = ((sample.arm[some] + turn) % count for turn in range(count))
            every = np.vstack([features.with_arm(covariates, arm) for arm in arms])
            return np.reshape(centre + scale * next(own.after([stop], every))[-1], (count, -1))

        choice = self._choose(
            formula[:1, rows], staged, lambda g: (y - g[0]) ** 2, rows, weights[rows]
        )
        return self._blend(formula, trees, choice, predict)

    def _fit(
        self,
        loss: Loss,
        boosting: Boosting,
        rows: Integers,
        x: Floats,
        response: Floats,
        weights: Floats,
        classes: int,
    ) -> tuple[list[Trees], dict[int, Floats]]:
        """Trees without each fold, and at each stop their predictions for the rows of that fold."""
        if len(rows) >= LARGE_SAMPLE:
            boosting = replace(boosting, stops=tuple(2 * stop for stop in boosting.stops))
        shape = max(classes, 1), len(rows)
        staged: dict[int, Floats] = {stop: np.zeros(shape) for stop in boosting.stops}
        trees = []
        for fold in range(FOLDS):
            out = self.folds.fold[rows] == fold
            trees.append(fit_trees(loss, boosting, x[~out], response[~out], weights[~out], classes))
            if out.any():
                for stop, found in zip(
                    staged, trees[-1].after(boosting.stops, x[out]), strict=True
                ):
                    staged[stop][:, out] = found
            self.on_fold()
        return trees, staged

    def _choose(
        self,
        formula: Floats,
        staged: dict[int, Floats],
        loss: Callable[[Floats], Floats],
        rows: Integers,
        weights: Floats,
    ) -> tuple[int, float, float] | None:
        """The rounds, the trees' share and the gain; or None if that is within a standard error."""
        weights, plain = weights / weights.sum(), loss(formula)

        def gains(option: tuple[int, float]) -> Floats:
            stop, share = option
            return np.asarray(plain - loss(formula + share * (staged[stop] - formula)))

        options = [(stop, float(share)) for stop in staged for share in SHARES[1:]]
        best = max(options, key=lambda option: weights @ gains(option))
        gain = float(weights @ gains(best))
        parts, cluster = weights * (gains(best) - gain), self.features.sample.cluster
        error = np.linalg.norm(parts if cluster is None else np.bincount(cluster[rows], parts))
        return (*best, gain / float(weights @ plain)) if gain > error else None

    def _blend(
        self,
        formula: Floats,
        trees: list[Trees],
        choice: tuple[int, float, float] | None,
        predict: Callable[[Trees, int, Integers], Floats],
    ) -> Blend:
        """It overwrites `formula`, which at a large site is large."""
        stop, share, gain = choice or (0, 0, 0)
        for fold, own in enumerate(trees):
            rows = np.flatnonzero(self.folds.fold == fold)
            for part in slices(len(rows) if share else 0, AT_ONCE):
                some = rows[part]
                formula[:, some] += share * (predict(own, stop, some) - formula[:, some])
            self.on_fold()
        return Blend(formula, gain)
