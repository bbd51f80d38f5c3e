"""Learnt adjustment: π and ĝ out of fold, each a blend of its ridge formula and of boosted trees.

ρ, W and ψ stay the ridge models'. The file follows the steps of docs/method.md: the folds, the
features, the trees, the formulas out of fold, the blend, and last `augmentation_for`, the way in.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import count, islice
from typing import Any, Literal

import numpy as np
from scipy.special import softmax
from threadpoolctl import ThreadpoolController

from flower_tfl.data.table import canonical_order
from flower_tfl.estimation.fits.ridge import RidgeFit, WeightLimits
from flower_tfl.estimation.fits.ridge_augmentation import (
    Learning,
    PenalisedFit,
    RidgeModels,
    augment,
)
from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import Propensity
from flower_tfl.numerics.arrays import Floats, Integers, slices
from flower_tfl.protocol.reasons import Refusal, reason

# Folds, and a bounded sample to learn from, which depend on neither the rows' order nor units.


FOLDS = 5
"""Each model then learns from four fifths of the rows, as is usual in cross-fitting."""

MOST_ROWS = 25_000
"""A larger site learns from so many, and predicts for all."""


@dataclass(frozen=True, eq=False)
class Folds:
    """`fold` (m,) is each row's. `learners` are the rows to learn from, in a fixed order."""

    fold: Integers
    learners: Integers


def make_folds(sample: Sample) -> Folds:
    """Folds of whole clusters; or else with each arm spread evenly over them."""
    columns = {name: sample.columns[name] for name in sample.study.variables}
    order, cluster = canonical_order(columns, sample.rows, sample.cluster)
    shuffled = order[_shuffle(sample.rows)]
    if cluster is not None:
        fold = _shuffle(int(cluster.max()) + 1)[cluster] % FOLDS
    else:
        fold = np.empty(sample.rows, dtype=np.intp)
        by_arm = shuffled[np.argsort(sample.arm[shuffled], kind="stable")]
        fold[by_arm] = np.arange(sample.rows) % FOLDS
    return Folds(fold, shuffled[:MOST_ROWS].copy())


def _shuffle(count: int) -> Integers:
    """A fixed permutation, from raw bits, which are the same in every NumPy version."""
    return np.argsort(np.random.default_rng(1).bit_generator.random_raw(count))


# The covariates as the trees see them: by rank, so that no unit or monotone transform matters.


BINS = 64
"""Of an amount's ranks. Trees so shallow gain nothing from finer splits."""

MOST_LEVELS = 30
"""A factor's commonest so many levels each get a column."""

MOST_PRODUCTS = 5


@dataclass(frozen=True, eq=False)
class Features:
    """`cuts` are an amount's quantiles, and `levels` a factor's positions.

    `pairs` (2, q) are features whose product, once centred and scaled, is a further one.
    """

    sample: Sample
    cuts: dict[str, Floats]
    levels: dict[str, Floats]
    pairs: Integers | None = None
    centres: Floats | None = None
    scales: Floats | None = None

    def of(self, rows: Integers) -> Floats:
        """(rows, features). A missing value stays NaN, and the trees learn where it belongs."""
        columns = []
        for name, cuts in self.cuts.items():
            values = self.sample.columns[name][rows]
            columns.append(np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values)))
        for name, levels in self.levels.items():
            values = self.sample.columns[name][rows]
            columns += [np.where(np.isnan(values), np.nan, values == level) for level in levels]
        x = np.column_stack(columns)
        if self.pairs is None or self.centres is None or self.scales is None:
            return x
        first, second = ((x[:, i] - self.centres[i]) / self.scales[i] for i in self.pairs)
        product = first * second
        binned = np.round(np.sign(product) * np.sqrt(np.abs(product)) * (BINS // 2 - 1))
        return np.hstack([x, binned])

    def with_products(self, rows: Integers, residuals: Floats) -> "Features":
        """Trees split on one column at a time, and so are slow to find a pure interaction.

        They are given the few products that go with the formula's weighted residuals, far beyond
        what chance would among so many.
        """
        x = self.of(rows)
        centres = np.round(2 * np.nansum(x, axis=0) / np.maximum(np.isfinite(x).sum(axis=0), 1)) / 2
        x = np.nan_to_num(x - centres)
        sums = x.T * residuals @ x
        squares = x.T**2 * residuals**2 @ x**2
        z = np.triu(np.abs(sums) / np.sqrt(squares + 1e-300), 1).round(6)
        best = np.argsort(-z, axis=None, kind="stable")[:MOST_PRODUCTS]
        best = best[z.flat[best] > 1 + 2 * np.sqrt(np.log(len(z)))]
        pairs = np.array(np.unravel_index(best, z.shape))
        return replace(self, pairs=pairs, centres=centres, scales=np.abs(x).max(axis=0))

    def with_arm(self, features: Floats, arm: Floats) -> Floats:
        arms = np.arange(len(self.sample.analysis.arms))
        return np.column_stack([features, arm[:, None] == (arms if len(arms) > 2 else arms[1:])])


def make_features(sample: Sample, rows: Integers) -> Features:
    """From the `rows` that are learnt from, in the order of the covariates' names."""
    cuts = {}
    levels = {}
    for name in sorted(set(sample.study.adjusters) - set(sample.lacking)):
        values = sample.columns[name][rows]
        values = np.sort(values[~np.isnan(values)])
        distinct, counts = np.unique(values, return_counts=True)
        if len(sample.study.levels.get(name, ())) > 2:
            levels[name] = distinct[np.argsort(-counts, kind="stable")[:MOST_LEVELS]]
        elif len(distinct) <= BINS:
            cuts[name] = distinct[:-1]
        else:
            cuts[name] = np.unique(values[np.arange(1, BINS) * len(values) // BINS])
    return Features(sample, cuts, levels)


# scikit-learn's boosted trees. This is the only file that knows the library.


Loss = Literal["log_loss", "poisson", "squared_error"]

DEPTH = 3
LEAST_LEAF = 10
"""Small trees, since a site may have only hundreds of rows."""


@dataclass(frozen=True)
class Boosting:
    """`stops` are the numbers of rounds among which the out-of-fold loss chooses."""

    rate: float
    stops: tuple[int, ...]


def require_learners() -> Any:
    """Raises Refusal if the extra is not installed."""
    try:
        from sklearn import ensemble
    except ImportError:
        raise Refusal(reason("lacks_extra", "learnt")) from None
    return ensemble


@cache
def _openmp() -> Any:
    require_learners()
    return ThreadpoolController().select(user_api="openmp")


def on_one_thread() -> AbstractContextManager[object]:
    """With more, the order of the sums would depend on their number."""
    limit: AbstractContextManager[object] = _openmp().limit(limits=1)
    return limit


@dataclass(frozen=True, eq=False)
class Trees:
    """For log_loss the response is one of so many `classes`, numbered from 0.

    `model` is None where the response never varied, and `constant` is then its value.
    """

    model: Any
    classes: int
    constant: float

    def after(self, stops: Collection[int], features: Floats) -> Iterator[Floats]:
        """At each stop: the means (1, rows), or the classes' probabilities (classes, rows)."""
        if self.model is None:
            value = np.eye(self.classes)[int(self.constant)] if self.classes else [self.constant]
            yield from (np.outer(value, np.ones(len(features))) for _ in stops)
            return
        staged = self.model.staged_decision_function if self.classes else self.model.staged_predict
        for rounds, values in enumerate(islice(staged(features), max(stops)), 1):
            if rounds in stops:
                yield self._probabilities(values) if self.classes else values[None]

    def _probabilities(self, scores: Floats) -> Floats:
        scores = scores.reshape(len(scores), -1).T
        scores = np.vstack([0 * scores, scores]) if len(scores) == 1 else scores
        probabilities = np.zeros((self.classes, scores.shape[1]))
        probabilities[self.model.classes_.astype(np.intp)] = softmax(scores, axis=0)
        return probabilities


def fit_trees(
    loss: Loss,
    boosting: Boosting,
    features: Floats,
    response: Floats,
    weights: Floats,
    classes: int,
) -> Trees:
    if not len(response) or not np.ptp(response):
        return Trees(None, classes, float(response[:1].sum()))
    library = require_learners()
    kind = (
        library.HistGradientBoostingClassifier if classes else library.HistGradientBoostingRegressor
    )
    model = kind(
        loss=loss,
        learning_rate=boosting.rate,
        max_iter=max(boosting.stops),
        max_depth=DEPTH,
        min_samples_leaf=LEAST_LEAF,
        l2_regularization=0 if loss == "squared_error" else 1,
        max_bins=BINS,
        early_stopping=False,
        random_state=0,
    )
    features = np.where(np.isnan(features).all(axis=0), 0, features)  # which it cannot bin
    equal = np.ptp(weights) < 1e-9 * weights.max()
    model.fit(
        features, response, sample_weight=None if equal else _rounded(weights / weights.mean())
    )
    return Trees(model, classes, 0)


def _rounded(weights: Floats) -> Floats:
    """So that rounding error, which differs with the rows' order, decides no split."""
    return weights.astype(np.float32).astype(np.float64)


# The ridge models' predictions out of fold, by one Newton step away from each fold.


def propensity_out_of_fold(propensity: Propensity, folds: Folds) -> Floats:
    """π (arms, m). At a large site no fold matters to so small a model."""
    rows = np.arange(len(folds.fold))
    if len(rows) > MOST_ROWS:
        return np.array([propensity.of_arm(arm) for arm in range(len(propensity.gamma) + 1)])
    x = np.asarray(propensity.gamma[0].equations.basis.columns)
    log_odds = [np.zeros(len(rows))]
    for fit in propensity.gamma:
        by_fold = _without_each_fold(fit, fit.inverse_information(), folds) @ x
        log_odds.append(by_fold[folds.fold, rows])
    return np.asarray(softmax(log_odds, axis=0))


def outcome_out_of_fold(model: RidgeFit, folds: Folds) -> Floats:
    """ĝ (arms, m): in the arm received, and then in each other."""
    rows = len(folds.fold)
    in_sample = np.array(model.debiased).reshape(-1, rows)
    if rows > MOST_ROWS:
        return in_sample
    family = model.equations.family
    root = model.prior.of_basis
    inverse = root @ model.inverse_hessian(family.variance(model.fitted[0])) @ root.T
    by_fold = (_without_each_fold(model, inverse, folds) - model.theta) @ np.asarray(
        model.every_arm
    )
    fold = np.tile(folds.fold, len(in_sample))
    steps = by_fold[fold, np.arange(len(fold))]
    slopes = family.variance(np.asarray(model.predictions)[0])
    return in_sample + (steps * slopes).reshape(-1, rows)


def _without_each_fold(fit: Fit, inverse: Floats, folds: Folds) -> Floats:
    """(folds, r): θ. `inverse` is that of the penalised information."""
    equations = fit.equations
    z = np.asarray(equations.basis.columns)
    curvature = equations.weights[0] * equations.family.variance(fit.fitted[0])
    each = [np.flatnonzero(folds.fold == fold) for fold in range(FOLDS)]
    lost = np.array([z[:, rows] * curvature[rows] @ z[:, rows].T for rows in each])
    on_rows = equations.weights[0] * fit.residuals[0]
    scores = np.array([z[:, rows] @ on_rows[rows] for rows in each]) @ inverse
    steps = np.linalg.solve(np.eye(len(z)) - inverse @ lost, scores[..., None])[..., 0]
    return np.asarray(fit.theta - steps)


# π and ĝ out of fold: each the blend of a formula and of boosted trees with the least loss.


FOR_PROPENSITY = Boosting(0.2, (4, 8, 12, 20, 30))
FOR_OUTCOME = Boosting(0.25, (5, 10, 15, 25, 45, 75, 120))
LARGE_SAMPLE = 5_000
"""From so many rows on, the trees may have twice the rounds."""

SHARES = np.linspace(0, 1, 11)
"""The trees' possible shares of a blend."""

AT_ONCE = 50_000
"""Rows to predict for at a time, which bounds the memory."""

LEAST_PROBABILITY = 1e-4
"""In the log loss, so that no one row decides it."""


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
        sample = self.features.sample
        rows = self.folds.learners
        arm = sample.arm[rows].astype(np.intp)
        x = self.features.of(rows)
        weights = sample.shares[rows]
        trees, staged = self._fit(
            "log_loss", FOR_PROPENSITY, rows, x, arm * 1.0, weights, len(formula)
        )

        def loss(probabilities: Floats) -> Floats:
            received = probabilities[arm, np.arange(len(rows))]
            return -np.log(np.maximum(received, LEAST_PROBABILITY))

        def predict(model: Trees, stop: int, batch: Integers) -> Floats:
            return next(model.after([stop], self.features.of(batch)))

        choice = self._choose(formula[:, rows], staged, loss, rows, weights)
        return self._blend(formula, trees, choice, predict)

    def outcome(self, formula: Floats, weights: Floats) -> Blend:
        """The mean in the arm received and then in each other, by squared error."""
        features = self.features
        sample = features.sample
        kind = sample.analysis.kind
        rows = self.folds.learners[weights[self.folds.learners] > 0]
        x = features.with_arm(features.of(rows), sample.arm[rows])
        y = sample.outcome[rows]

        loss: Loss = "poisson" if kind.has_events else "squared_error"
        classes = 0
        if kind.is_risk:
            loss = "log_loss"
            classes = 2
        centre = 0 if kind.has_events else float(np.median(y))
        scale = 1 if kind.is_risk else float(np.abs(y - centre).mean()) or 1
        standard = _rounded((y - centre) / scale)
        trees, staged = self._fit(loss, FOR_OUTCOME, rows, x, standard, weights[rows], classes)
        staged = {stop: centre + scale * values[-1:] for stop, values in staged.items()}

        def predict(model: Trees, stop: int, batch: Integers) -> Floats:
            covariates = features.of(batch)
            arms = len(formula)
            in_turn = ((sample.arm[batch] + turn) % arms for turn in range(arms))
            every_arm = np.vstack([features.with_arm(covariates, arm) for arm in in_turn])
            return np.reshape(centre + scale * next(model.after([stop], every_arm))[-1], (arms, -1))

        def squared_error(g: Floats) -> Floats:
            return np.asarray((y - g[0]) ** 2)

        choice = self._choose(formula[:1, rows], staged, squared_error, rows, weights[rows])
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
                at_each_stop = trees[-1].after(boosting.stops, x[out])
                for stop, predictions in zip(staged, at_each_stop, strict=True):
                    staged[stop][:, out] = predictions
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
        weights = weights / weights.sum()
        plain = loss(formula)

        def gains(option: tuple[int, float]) -> Floats:
            stop, share = option
            return np.asarray(plain - loss(formula + share * (staged[stop] - formula)))

        options = [(stop, float(share)) for stop in staged for share in SHARES[1:]]
        best = max(options, key=lambda option: weights @ gains(option))
        gain = float(weights @ gains(best))
        parts = weights * (gains(best) - gain)
        cluster = self.features.sample.cluster
        error = np.linalg.norm(parts if cluster is None else np.bincount(cluster[rows], parts))
        return (*best, gain / float(weights @ plain)) if gain > error else None

    def _blend(
        self,
        formula: Floats,
        trees: list[Trees],
        choice: tuple[int, float, float] | None,
        predict: Callable[[Trees, int, Integers], Floats],
    ) -> Blend:
        """Move the formula's predictions towards the trees', in place, since they may be many."""
        stop, share, gain = choice or (0, 0, 0)
        for fold, without_fold in enumerate(trees):
            rows = np.flatnonzero(self.folds.fold == fold)
            for part in slices(len(rows) if share else 0, AT_ONCE):
                batch = rows[part]
                by_trees = predict(without_fold, stop, batch)
                formula[:, batch] += share * (by_trees - formula[:, batch])
            self.on_fold()
        return Blend(formula, gain)


# The augmentation term. ρ, W and ψ are the ridge models', and only P changes:
#
# P = mean[ ρ ( W η(X, A) (Y − ĝ) / π̂ + Σ_a η(X, a) (ĝ − g) ) ]


LEAST_ROWS = 200
LEAST_CLUSTERS = 2 * FOLDS
LEAST_EVENTS = 20
"""With less, trees could only fit noise. Rows count if their outcome is known. For a risk, so many
must also be without the event."""


def augmentation_for(
    site: Designs, limits: WeightLimits | None
) -> Callable[[RidgeModels], PenalisedFit]:
    """How a site makes P from its ridge models: from them alone, or with learners.

    Raises Refusal if the study asks for learners, and their extra is not installed.
    """
    if not site.sample.analysis.is_learnt:
        return partial(augment, site, limits)
    require_learners()
    return _LearntAugmentation(site, limits)


class _LearntAugmentation:
    """Makes P with π and ĝ out of fold. It learns once, though P is made with ρ and without."""

    def __init__(self, site: Designs, limits: WeightLimits | None) -> None:
        self._site = site
        self._limits = limits
        self._blends: tuple[Blend, Blend] | None = None

    def __call__(self, models: RidgeModels) -> PenalisedFit:
        site = self._site
        by_formulas = augment(site, self._limits, models)
        if not site.sample.study.adjusters:
            return by_formulas
        if not can_learn(site.sample):
            return replace(by_formulas, cautions=(reason("too_small_to_learn"),))
        if self._blends is None:
            self._blends = _learn(site, models)
        pi, g = self._blends

        fit = by_formulas
        if pi.gain or g.gain:
            received = np.take_along_axis(pi.values, site.sample.arm[None].astype(np.intp), axis=0)
            propensity = replace(models.propensity, unclipped=received, learnt=pi.values)
            models = replace(models, propensity=propensity)
            fit = augment(site, self._limits, models, learnt=g.values.reshape(1, -1))
        gains = {"propensity": pi.gain, "outcome": g.gain}
        return replace(fit, learning=Learning(gains, fit.P[0] - by_formulas.P[0]))


def can_learn(sample: Sample) -> bool:
    """Whether a site has covariates to learn from, and enough rows, events and clusters."""
    kind = sample.analysis.kind
    known = sample.outcomes.known.sum()
    events = sample.outcomes.events.sum()
    if not set(sample.study.adjusters) - set(sample.lacking) or known < LEAST_ROWS:
        return False
    if kind.has_events and events < LEAST_EVENTS:
        return False
    if kind.is_risk and known - events < LEAST_EVENTS:
        return False
    return sample.clusters is None or sample.clusters >= LEAST_CLUSTERS


def _learn(site: Designs, models: RidgeModels) -> tuple[Blend, Blend]:
    """π and ĝ out of fold, each a blend of its formula with trees."""
    sample = site.sample
    working = models.psi.working or models.psi
    weights = models.psi.equations.weights[0]
    folds = make_folds(sample)
    rows = folds.learners
    features = make_features(sample, rows).with_products(rows, (weights * working.errors)[rows])

    task = f"Learning at {site.name}, step"
    steps = count(1)
    learner = Learner(
        features, folds, on_fold=lambda: sample.compute.progress(task, next(steps), 4 * FOLDS)
    )
    with on_one_thread():
        pi = learner.propensity(propensity_out_of_fold(models.propensity, folds))
        g = learner.outcome(outcome_out_of_fold(working, folds), weights)
    return pi, g
