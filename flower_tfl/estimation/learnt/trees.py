"""scikit-learn's boosted trees. This is the only file that knows the library."""

from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, Literal

import numpy as np
from scipy.special import softmax
from threadpoolctl import ThreadpoolController

from flower_tfl.estimation.learnt.features import BINS
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.reasons import Refusal, reason

Loss = Literal["log_loss", "poisson", "squared_error"]

DEPTH, LEAST_LEAF = 3, 10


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
        for rounds, found in enumerate(islice(staged(features), max(stops)), 1):
            if rounds in stops:
                yield self._probabilities(found) if self.classes else found[None]

    def _probabilities(self, scores: Floats) -> Floats:
        scores = scores.reshape(len(scores), -1).T
        scores = np.vstack([0 * scores, scores]) if len(scores) == 1 else scores
        found = np.zeros((self.classes, scores.shape[1]))
        found[self.model.classes_.astype(np.intp)] = softmax(scores, axis=0)
        return found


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
