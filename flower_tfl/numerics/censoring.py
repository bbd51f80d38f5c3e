"""K, the chance of not yet being censored: Kaplan–Meier or Cox within strata, in many replicates.

At a tie, events come before censorings, so a patient is not at risk of censoring on the day of
their event. The Cox model has Breslow's ties and baseline, and K = exp(−Λ).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, final

import numpy as np
from scipy.sparse import csr_array

from flower_tfl.numerics.arrays import Floats, Integers, Mask

CONVERGED = 1e-20
"""Of Newton's decrement."""


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Each stratum has an empty slot, and then one for each time at which somebody is censored.

    last    (m,) the last slot at which each row is at risk; a censored row's own
    before  (m,) the last slot before min(time, horizon)
    """

    censored: Mask
    last: Integers
    before: Integers
    strata: list[slice]

    @cached_property
    def _to_last(self) -> Any:
        return self.one_hot(self.last)

    def one_hot(self, slots: Integers) -> Any:
        rows = np.arange(len(slots))
        return csr_array((np.ones(len(slots)), (slots, rows)), (self.strata[-1].stop, len(slots)))

    def leaving(self, values: Floats) -> Floats:
        """(q, slots): the sums of values (q, m) over the rows whose last slot each is."""
        return np.asarray((self._to_last @ values.T).T)

    def at_risk(self, values: Floats) -> Floats:
        return self.cumulative(self.leaving(values), backwards=True)

    def cumulative(self, by_slot: Floats, backwards: bool = False) -> Floats:
        step = -1 if backwards else 1
        return np.hstack(
            [by_slot[:, own][:, ::step].cumsum(axis=1)[:, ::step] for own in self.strata]
        )


def risk_sets(time: Floats, censored: Mask, stratum: Floats, horizon: float) -> RiskSets:
    """Censoring from the horizon on is left out. K does not need it, and it is often of another
    kind, such as the study's end, which would distort a Cox model.
    """
    last, before = np.zeros((2, len(time)), dtype=np.intp)
    censored, strata = censored & (time < horizon), list[slice]()
    for value in np.unique(stratum):
        own = stratum == value
        times, start = np.unique(time[own & censored]), strata[-1].stop if strata else 0
        last[own] = start + np.searchsorted(times, time[own]) + censored[own]
        before[own] = start + np.searchsorted(times, np.minimum(time[own], horizon))
        strata.append(slice(start, start + 1 + len(times)))
    return RiskSets(censored, last, before, strata)


@final
@dataclass(frozen=True, eq=False)
class Censoring:
    """Without covariates x (r, m) it is Kaplan–Meier. `risk` is exp(x'θ), and `hazard` by slot."""

    sets: RiskSets
    x: Floats
    weights: Floats
    theta: Floats
    converged: Mask

    @cached_property
    def risk(self) -> Floats:
        return np.exp(np.minimum(self.theta @ self.x, 300)) if len(self.x) else np.ones((1, 1))

    @cached_property
    def _exposed(self) -> Floats:
        return np.maximum(self.sets.at_risk(self.weights * self.risk), 1e-300)

    @cached_property
    def _leaving(self) -> Floats:
        return self.sets.leaving(self.weights * self.sets.censored)

    @cached_property
    def hazard(self) -> Floats:
        return self._leaving / self._exposed

    @cached_property
    def log_K(self) -> Floats:
        """(b, m): just before min(time, horizon)."""
        steps = -self.hazard if len(self.x) else np.log(np.maximum(1 - self.hazard, 1e-300))
        return self.sets.cumulative(steps)[:, self.sets.before] * self.risk

    @property
    def reaches_horizon(self) -> Mask:
        """(b,): no stratum loses its last patient to censoring before the horizon."""
        everyone = self._leaving >= self.sets.at_risk(self.weights) * (1 - 1e-9)
        return ~np.asarray((everyone & (self._leaving > 0)).any(axis=1))

    @cached_property
    def log_likelihood(self) -> Floats:
        own = (self.weights * self.sets.censored) @ self.x.T
        found: Floats = np.vecdot(own, self.theta) - np.vecdot(self._leaving, np.log(self._exposed))
        return found

    @cached_property
    def _expected(self) -> Floats:
        """(b, m): each row's weight times its expected number of censorings."""
        return self.weights * self.risk * self.sets.cumulative(self.hazard)[:, self.sets.last]

    @property
    def score(self) -> Floats:
        return (self.weights * self.sets.censored - self._expected) @ self.x.T

    @cached_property
    def _means(self) -> Floats:
        """(r, slots): of x over each risk set, in the first replicate."""
        totals = self.sets.at_risk(self.x * (self.weights[0] * self.risk[0]))
        return np.asarray(totals / self._exposed[0])

    @cached_property
    def inverse_information(self) -> Floats:
        """In the first replicate. A column that the strata explain has none, and is held at 0."""
        information = (
            self.x * self._expected[0] @ self.x.T - self._means * self._leaving[0] @ self._means.T
        )
        values, vectors = np.linalg.eigh(information)
        inverse: Floats = (
            vectors * np.where(values > 1e-12, 1 / np.maximum(values, 1e-12), 0) @ vectors.T
        )
        return inverse

    def influence(self, by_weight: Floats) -> Floats:
        """(q, m): what each row's weight does, through K, to quantities with this ∂/∂log(1/K)."""
        sets, hazard, c, risk = self.sets, self.hazard[0], self.weights[0], self.risk[0]
        later = np.asarray((sets.one_hot(sets.before) @ (by_weight * risk).T).T)
        later = sets.cumulative(later, backwards=True)  # by slot, over the rows whose K holds it
        per_censoring = later / np.maximum(
            self._exposed[0] - self._leaving[0] * (not len(self.x)), 1e-12
        )

        def through(values: Floats) -> Floats:
            """Σ over slots of the values times each row's martingale there."""
            expected = sets.cumulative(values * hazard)[:, sets.last] * risk
            return np.asarray(c * (values[:, sets.last] * sets.censored - expected))

        if not len(self.x):
            return through(per_censoring)
        on_theta = by_weight * -self.log_K[0] @ self.x.T - later * hazard @ self._means.T
        scores = self.x * (c * sets.censored - self._expected[0]) - through(self._means)
        return np.asarray(through(per_censoring) + on_theta @ self.inverse_information @ scores)


def fit_censoring(sets: RiskSets, x: Floats, weights: Floats, start: Censoring | None) -> Censoring:
    """Replicates first try the Hessian of `start`, the full data's fit, and then their own."""
    theta, converged = np.zeros((len(weights), len(x))), np.full(len(weights), not len(x))
    if start is not None and len(x):
        theta[:], active, last = start.theta, np.arange(len(weights)), np.inf
        while len(active):
            score = Censoring(sets, x, weights[active], theta[active], converged).score
            step = score @ start.inverse_information
            decrement = np.vecdot(step, score)
            gaining = decrement < np.minimum(last / 3, 1)
            theta[active[gaining]] += step[gaining]
            converged[active] = decrement < CONVERGED
            going = gaining & ~converged[active]
            active, last = active[going], decrement[going]
    for b in np.flatnonzero(~converged):
        theta[b], converged[b] = _newton(
            sets, x, weights[[b]], 0 * theta[[b]] if start is None else start.theta
        )
    return Censoring(sets, x, weights, theta, converged)


def _newton(sets: RiskSets, x: Floats, weights: Floats, theta: Floats) -> tuple[Floats, bool]:
    fit = Censoring(sets, x, weights, theta, np.ones(1, dtype=bool))
    for _ in range(80):
        step = fit.score @ fit.inverse_information
        if np.vecdot(step, fit.score)[0] < CONVERGED:
            return fit.theta[0], True
        for _ in range(30):
            trial = Censoring(sets, x, weights, fit.theta + step, fit.converged)
            if trial.log_likelihood[0] >= fit.log_likelihood[0] - 1e-13:
                break
            step /= 2
        fit = trial
    return fit.theta[0], False
