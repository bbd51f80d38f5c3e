"""K, the probability of remaining uncensored: Kaplan–Meier or stratified Cox, in many replicates.

The Cox model has Breslow's ties and baseline, and K = exp(−Λ).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import final

import numpy as np

from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import made_like, sums_by
from flower_tfl.numerics.matrices import inverse_root
from flower_tfl.numerics.risk_sets import RiskSets


@final
@dataclass(frozen=True, eq=False)
class Censoring:
    """Without covariates x (r, m) it is Kaplan–Meier. `risk` is exp(x'θ), and `hazard` by slot.

    θ maximises the log partial likelihood less θ' `penalty` θ / 2.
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
    def _exposed(self) -> Floats:
        return np.maximum(self.sets.at_risk(self.weights * self.risk), 1e-300)

    @cached_property
    def _leaving(self) -> Floats:
        return self.sets.leaving(self.weights * self.sets.censored)

    @property
    def hazard(self) -> Floats:
        return self._leaving / self._exposed

    @property
    def log_K(self) -> Floats:
        """(b, m): just before min(time, horizon)."""
        steps = -self.hazard if len(self.x) else np.log(np.maximum(1 - self.hazard, 1e-300))
        return self.sets.accumulate(steps).take(self.sets.before, axis=1) * self.risk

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
        """(r, slots): of x over each risk set, in the first replicate."""
        totals = self.sets.at_risk(self.x * (self.weights[0] * self.risk[0]))
        totals /= self._exposed[0]
        return totals

    @property
    def information(self) -> Floats:
        """(r, r), in the first replicate."""
        x, means = self.x, self._means
        return np.asarray(x * self.expected[0] @ x.T - means * self._leaving[0] @ means.T)

    @cached_property
    def root(self) -> Floats:
        """L, with L L' the inverse of the first replicate's information plus the penalty.

        A column that the strata explain has no information, and is held fixed.
        """
        return inverse_root(self.information + self.penalty, 1e-12)

    def influence(self, by_weight: Floats) -> Floats:
        """(q, m): what each row's weight does, through K, to quantities with this ∂/∂log(1/K)."""
        sets, hazard, c = self.sets, self.hazard[0], self.weights[0]
        risk = np.broadcast_to(self.risk[0], c.shape)
        # By slot, over the rows whose K holds it; and then for each censoring there.
        effect = sets.accumulate(sums_by(sets.before, sets.slots, by_weight * risk), backwards=True)
        on_theta = np.zeros((len(effect), 0))
        if len(self.x):
            on_theta = by_weight * -self.log_K[0] @ self.x.T - effect * hazard @ self._means.T
            on_theta = on_theta @ self.root @ self.root.T
        at_risk = self._exposed[0] if len(self.x) else self._exposed[0] - self._leaving[0]
        effect /= np.maximum(at_risk, 1e-12)
        if len(self.x):  # a row's score is its martingale times x less the risk set's mean
            effect -= on_theta @ self._means
        accrued, whole = sets.accumulate(effect * hazard), sets.accumulate(self.hazard)[0]

        def part(rows: slice) -> Floats:
            last, censored, own = sets.last[rows], sets.censored[rows], risk[rows]
            found = effect[:, last] * censored - accrued[:, last] * own
            found += on_theta @ self.x[:, rows] * (censored - whole[last] * own)
            return np.asarray(found * c[rows])

        return made_like(by_weight, len(by_weight), part)
