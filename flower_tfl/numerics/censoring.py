"""K, the probability of remaining uncensored: Kaplan–Meier or stratified Cox, in many replicates.

The Cox model has Breslow's ties and baseline, and K = exp(−Λ). At a tie, events come before
censorings, so a patient is not at risk of censoring on the day of their event.

In order: the risk sets; the model at given coefficients; and how those are fitted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.numerics.arrays import TILE_CELLS, Floats, Integers, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import in_chunks, made_like, membership, sums_by
from flower_tfl.numerics.matrices import inverse_root, invert, length, times
from flower_tfl.numerics.newton import minimise


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Who is at risk of being censored, and when.

    Each stratum has an empty slot, and then one for each time at which somebody is censored.

    `last` (m,) is the last slot at which each row is at risk, which for a censored row is its own.
    `before` (m,) is the last slot before min(time, horizon).
    """

    censored: Mask
    last: Integers
    before: Integers
    strata: list[slice]

    @property
    def slots(self) -> int:
        return int(self.strata[-1].stop)

    def leaving(self, values: Floats) -> Floats:
        """(q, slots): the sums of values (q, m) over the rows whose last slot each is."""
        return sums_by(self.last, self.slots, values)

    def at_risk(self, values: Floats) -> Floats:
        """(q, slots): the sums of values (q, m) over the rows that are at risk at each slot."""
        return self.accumulate(self.leaving(values), backwards=True)

    def accumulate(self, by_slot: Floats, backwards: bool = False) -> Floats:
        """Running sums within each stratum, in place."""
        for stratum in self.strata:
            part = by_slot[:, stratum][:, :: -1 if backwards else 1]
            part.cumsum(axis=1, out=part)
        return by_slot


def risk_sets(time: Floats, censored: Mask, stratum: Floats, horizon: float) -> RiskSets:
    """The risk sets for censoring before the horizon.

    Censoring from the horizon on is left out. K does not need it, and it is often of another kind,
    such as the study's end, which would distort a Cox model.
    """
    last, before = np.zeros((2, len(time)), dtype=np.int32)
    censored = censored & (time < horizon)
    strata = list[slice]()
    for value in np.unique(stratum):
        in_stratum = stratum == value
        times = np.unique(time[in_stratum & censored])
        start = strata[-1].stop if strata else 0
        last[in_stratum] = start + np.searchsorted(times, time[in_stratum]) + censored[in_stratum]
        before[in_stratum] = start + np.searchsorted(times, np.minimum(time[in_stratum], horizon))
        strata.append(slice(start, start + 1 + len(times)))
    return RiskSets(censored, last, before, strata)


@final
@dataclass(frozen=True, eq=False)
class Censoring:
    """The model of censoring at given coefficients, in each replicate.

    Without covariates x (r, m) it is Kaplan–Meier. `risk` is exp(x'θ), and `hazard` is by slot. θ
    maximises the log partial likelihood less θ' `penalty` θ / 2.
    """

    sets: RiskSets
    x: Floats
    weights: Floats
    penalty: Floats
    theta: Floats
    converged: Mask

    @cached_property
    def risk(self) -> Floats:
        if not len(self.x):
            return np.ones((1, 1))
        predictor = np.asarray(self.theta @ self.x)
        return np.exp(np.minimum(predictor, 300, out=predictor), out=predictor)

    @cached_property
    def _total_risk(self) -> Floats:
        """(b, slots): Σ weight · risk over each risk set."""
        return np.maximum(self.sets.at_risk(self.weights * self.risk), 1e-300)

    @cached_property
    def _censorings(self) -> Floats:
        """(b, slots): the weight of the rows that are censored at each slot."""
        return self.sets.leaving(self.weights * self.sets.censored)

    @property
    def hazard(self) -> Floats:
        return self._censorings / self._total_risk

    @property
    def log_K(self) -> Floats:
        """(b, m): log K for each row, just before min(time, horizon)."""
        steps = -self.hazard if len(self.x) else np.log(np.maximum(1 - self.hazard, 1e-300))
        return self.sets.accumulate(steps).take(self.sets.before, axis=1) * self.risk

    @property
    def reaches_horizon(self) -> Mask:
        """(b,): no stratum loses its last patient to censoring before the horizon."""
        everyone = self._censorings >= self.sets.at_risk(self.weights) * (1 - 1e-9)
        return ~np.asarray((everyone & (self._censorings > 0)).any(axis=1))

    @cached_property
    def log_likelihood(self) -> Floats:
        censored_totals = (self.weights * self.sets.censored) @ self.x.T
        numerators: Floats = np.vecdot(censored_totals, self.theta)
        return np.asarray(numerators - np.vecdot(self._censorings, np.log(self._total_risk)))

    @property
    def expected(self) -> Floats:
        """(b, m): each row's weight times its expected number of censorings."""
        expected: Floats = self.sets.accumulate(self.hazard).take(self.sets.last, axis=1)
        expected *= self.risk
        expected *= self.weights
        return expected

    @property
    def score(self) -> Floats:
        return (self.weights * self.sets.censored - self.expected) @ self.x.T

    @cached_property
    def _means(self) -> Floats:
        """(r, slots): the mean of x over each risk set, in the first replicate."""
        totals = self.sets.at_risk(self.x * (self.weights[0] * self.risk[0]))
        totals /= self._total_risk[0]
        return totals

    @property
    def information(self) -> Floats:
        """(r, r), in the first replicate."""
        x = self.x
        means = self._means
        return np.asarray(x * self.expected[0] @ x.T - means * self._censorings[0] @ means.T)

    @cached_property
    def root(self) -> Floats:
        """L, with L L' the inverse of the first replicate's information plus the penalty.

        A column that the strata explain has no information, and is held fixed.
        """
        return inverse_root(self.information + self.penalty, 1e-12)

    def influence(self, by_weight: Floats) -> Floats:
        """(q, m): each row's influence, by way of K, on q estimates.

        `by_weight` (q, m) holds their derivatives with respect to each row's log(1/K).
        """
        sets = self.sets
        hazard = self.hazard[0]
        c = self.weights[0]
        risk = np.broadcast_to(self.risk[0], c.shape)
        # By slot, over the rows whose K holds it; and then for each censoring there.
        effect = sets.accumulate(sums_by(sets.before, sets.slots, by_weight * risk), backwards=True)
        on_theta = np.zeros((len(effect), 0))
        if len(self.x):
            on_theta = by_weight * -self.log_K[0] @ self.x.T - effect * hazard @ self._means.T
            on_theta = on_theta @ self.root @ self.root.T
        at_risk = self._total_risk[0] if len(self.x) else self._total_risk[0] - self._censorings[0]
        effect /= np.maximum(at_risk, 1e-12)
        if len(self.x):  # a row's score is its martingale times x less the risk set's mean
            effect -= on_theta @ self._means
        accrued = sets.accumulate(effect * hazard)
        cumulative_hazard = sets.accumulate(self.hazard)[0]

        def part(rows: slice) -> Floats:
            last = sets.last[rows]
            censored = sets.censored[rows]
            row_risk = risk[rows]
            influence = effect[:, last] * censored - accrued[:, last] * row_risk
            influence += (
                on_theta @ self.x[:, rows] * (censored - cumulative_hazard[last] * row_risk)
            )
            return np.asarray(influence * c[rows])

        return made_like(by_weight, len(by_weight), part)


# Fitting the model of censoring: the data by Newton's method, and replicates all at once.


ACCURACY = 1e-8
"""The most error in a replicate's linear predictor."""


def fit_censoring(
    sets: RiskSets,
    basis: Basis,
    weights: Floats,
    start: Censoring | None,
    penalty: Floats | float = 0,
) -> Censoring:
    """Fit the model of censoring for each row of weights (b, m).

    The covariates are the basis's r columns but the intercept. `start` is the full data's fit.

    A ridge `penalty` Λ, a number or (r, r), takes θ'Λθ / 2 from the weighted log partial
    likelihood. `start` must have had the same one.
    """
    x = basis.columns[1:]
    count = len(weights)
    ridge = penalty if isinstance(penalty, np.ndarray) else penalty * np.eye(len(x))
    theta = np.zeros((count, len(x)))
    converged = np.full(count, not len(x))
    if start is None and len(x) and count == 1:
        x = in_chunks(x)
    if start is not None and len(x) and start.root.size:
        for group in slices(count, max(16, TILE_CELLS // weights.shape[1])):
            theta[group], converged[group] = _refit(start, basis, weights[group])
    for b in np.flatnonzero(~converged):
        first = np.zeros(len(x)) if start is None else start.theta[0]
        theta[b], converged[b] = _fit_one(sets, x, weights[b : b + 1], ridge, first)
    return Censoring(sets, x, weights, ridge, theta, converged)


def _fit_one(
    sets: RiskSets, x: Floats, weights: Floats, ridge: Floats, start: Floats
) -> tuple[Floats, bool]:
    def derivatives(theta: Floats) -> tuple[float, Floats, Floats]:
        model = Censoring(sets, x, weights, ridge, theta[None], np.zeros(1, dtype=bool))
        objective = theta @ ridge @ theta / 2 - model.log_likelihood[0]
        return objective, ridge @ theta - model.score[0], model.information + ridge

    return minimise(derivatives, start)


@np.errstate(all="ignore")  # overflow makes a replicate fail, and it starts afresh
def _refit(start: Censoring, basis: Basis, weights: Floats) -> tuple[Floats, Mask]:
    """Fit replicates from the full data's fit. Gives θ (b, r), and which of them converged.

    The steps have no guards, and are given up if they stop shrinking. A replicate's information is
    nearly the full data's, plus the change in x's scatter among the censorings that are expected.
    Arrays are (rows, replicates) here, which suits sums by slot.
    """
    sets = start.sets
    x = basis.columns[1:]
    root = start.root
    by_slot = membership(sets.last, sets.slots)
    c = np.ascontiguousarray(weights.T)
    observed = weights @ (x * sets.censored).T
    leaving = by_slot @ (c * sets.censored[:, None])

    def expected_of(exposure: Floats, leaving: Floats) -> Floats:
        at_risk = sets.accumulate((by_slot @ exposure).T, backwards=True)
        hazard = sets.accumulate(leaving.T / np.maximum(at_risk, 1e-300))
        return np.multiply(exposure, hazard.T.take(sets.last, axis=0), out=exposure)

    def scatter(expected: Floats) -> Floats:
        sums = basis.gram(expected)
        about_mean = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:] / sums[:, :1, :1]
        return np.asarray(root.T @ about_mean @ root)

    score = observed - (x @ expected_of(c * start.risk.T, leaving)).T - start.theta @ start.penalty
    step = score @ root @ root.T
    theta = start.theta + step
    last_step = length(step)
    converged = np.zeros(len(theta), dtype=bool)
    active = np.flatnonzero(last_step < 2)
    inverse = None
    for _ in range(12):
        if not len(active):
            break
        selected = slice(None) if len(active) == len(theta) else active
        exposure = x.T @ theta[selected].T
        np.exp(exposure, out=exposure)
        expected = expected_of(
            np.multiply(exposure, c[:, selected], out=exposure), leaving[:, selected]
        )
        if inverse is None:
            change = np.nan_to_num(scatter(expected.T) - scatter(start.expected))
            inverse = np.zeros((len(theta), *change.shape[1:]))
            inverse[selected] = invert(np.eye(root.shape[1]) + change, np.ones(len(active)))[0]
        score = observed[selected] - (x @ expected).T - theta[selected] @ start.penalty
        step = times(inverse[selected], score @ root) @ root.T
        size = length(step)
        contraction = np.maximum(2 * size / np.maximum(last_step[selected], 1e-12), 0.05)
        theta[selected] = theta[selected] + step
        last_step[selected] = size
        converged[selected] = size * contraction < ACCURACY
        active = active[~converged[selected] & (contraction < 1.5)]
    return theta, converged
