"""y_1 for a target too small for its own fit: one doubly robust step from the sources' predictions.

The steps are numbered as in docs/method.md. Arrays over rows and arms have the arm received first.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.estimation.evidence import Evidence
from flower_tfl.estimation.population import all_patients, h_in_data
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.chunked import probability_of_arm
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.matrices import positive_part
from flower_tfl.numerics.newton import fit_penalised
from flower_tfl.numerics.uncertain import Uncertain, df_of_clusters
from flower_tfl.study.design import Model

OUTCOME_PRIOR = 0.25
"""The SD of each of the outcome model's coefficients, where a structural one has 1."""

RIDGE = 2
UNSEEN = 1e3
"""The SD, in units of the prior's scale, of a direction that the target's rows say nothing of."""


EDGE = 12
"""On the link's scale. A more extreme prediction would leave the target no room to differ."""


class SourcePredictions:
    """Step 1. The sources' outcome models, applied to the target's rows in every arm."""

    def __init__(self, target: Sample, evidence: Mapping[str, Evidence]) -> None:
        self._target = target
        self._evidence = evidence
        self._designs: dict[Model, Floats] = {}
        self._predictions: dict[str, Floats] = {}

    def mean(self, sources: Sequence[str]) -> Floats:
        """g* (arms × m,): the mean of some sources' predictions, weighted by their rows."""
        for site in sources:
            if site not in self._predictions:
                self._predictions[site] = self._predict(site)
        predictions = [self._predictions[site] for site in sources]
        rows = [self._evidence[site].rows for site in sources]
        return np.asarray(np.average(predictions, axis=0, weights=rows))

    def _predict(self, site: str) -> Floats:
        target = self._target
        family = target.analysis.kind.family
        psi = self._evidence[site].psi
        assert psi is not None
        model = target.study.model("outcome", site)
        if model not in self._designs:
            self._designs[model] = target.every_arm(model, for_sources=True)
        predictor = psi @ self._designs[model]
        if family is IDENTITY:
            return family.mean(predictor)
        lacks_its_times = target.study.time and target.study.target_data != "all"
        unit = 1e-12 if lacks_its_times else target.unit
        highest = EDGE if family is LOGIT else np.inf
        return family.mean(np.clip(predictor, np.log(unit) - EDGE, highest))


@dataclass(frozen=True, eq=False)
class OneStep:
    """`site` names the target, for its own formulas. `scale` is fed_adaptive's s."""

    population: Sample
    structural: Structural
    site: str
    W: Floats
    outcome_sd: float
    scale: float

    @property
    def sample(self) -> Sample:
        return all_patients(self.population)

    @cached_property
    def eta(self) -> Floats:
        return self.structural.eta.project(
            self.sample.every_arm(self.sample.analysis.structural).T
        ).T

    @cached_property
    def z(self) -> Floats:
        """The columns by which g may leave g*, each times its prior's SD."""
        outcome = self.sample.every_arm_basis(self.sample.study.model("outcome", self.site)).columns
        unit = self.outcome_sd / 2 if self.sample.analysis.kind.family is IDENTITY else 1
        return np.vstack([self.eta, OUTCOME_PRIOR * outcome]) * unit

    @cached_property
    def pi(self) -> Floats:
        sample = self.sample
        x = sample.basis(sample.study.model("propensity", self.site)).columns / np.sqrt(RIDGE)
        A = sample.arm
        n = sample.shares * sample.rows / sample.design_effect(np.sign(A))
        gamma = [
            fit_penalised(LOGIT, x, np.equal(A, a).astype(float), n * np.isin(A, (0, a)))[0][None]
            for a in sample.analysis.contrasts
        ]
        pi: Floats = probability_of_arm(A, gamma, x)[0]
        return np.maximum(pi, max(sample.study.clip, 1e-100))

    def estimate(self, g_star: Floats) -> Uncertain | None:
        sample, family, link = (
            self.sample,
            self.sample.analysis.kind.family,
            self.sample.analysis.link,
        )
        Y, received = sample.outcome, slice(len(sample.shares))
        c, c_all = sample.shares, np.tile(self.population.shares, len(sample.analysis.arms))
        eta, z, pi, exposure = self.eta, self.z, self.pi, sample.outcomes.exposure

        # Step 2. g, with g* as its offset.
        offset, phi = family.link(g_star), self.outcome_sd**2 if family is IDENTITY else sample.unit
        repeats = sample.design_effect(self.W * (Y - g_star[received]))
        for turn in range(2):
            n = c * self.W * sample.rows / repeats / phi
            delta, inverse = fit_penalised(family, z[:, received], Y, n, offset[received])
            g = family.mean(offset + delta @ z)
            v, e = family.variance(g), Y - g[received]
            if turn == 0:
                squares, parameters = e**2 / v[received] * exposure, len(z) - np.trace(inverse)
                phi = self._dispersion(squares, parameters, phi, repeats)

        # Step 3. y_1 = β_g + M'(β_g)⁻¹ P_1(g).
        beta = self.structural.solve_once([eta @ (c_all * g), eta @ (c_all * g_star)])
        if beta is None:
            return None
        modelled = link.mean(beta[0] @ eta)
        M_inverse = np.linalg.inv(eta * (c_all * link.variance(modelled)) @ eta.T)
        on_Y = eta[:, received] * (c * h_in_data(self.population) * self.W / pi)
        y_1 = beta[0] + M_inverse @ on_Y @ e

        # Step 4. ∂y_1/∂Y, through P_1 and through the fit.
        on_delta = eta * (c_all * v) @ z.T - on_Y * v[received] @ z[:, received].T
        L = M_inverse @ (on_Y + on_delta @ inverse @ (z[:, received] * n))

        # Step 5. y_1 moves by S times a true departure from g*. Undo that wherever S sees any.
        S = L @ (eta * link.variance(modelled))[:, received].T
        seen = np.linalg.pinv(S, rcond=1e-6)
        L, blind = seen @ L, np.eye(len(S)) - seen @ S
        V = L * (repeats * phi * v[received] / exposure / sample.counts) @ L.T
        V += self._within_clusters(L * e, repeats)
        by_row = M_inverse @ np.sum(sample.by_arm(eta * (g - modelled)), axis=0)
        rows = self.population.replicate("Resampling the target", lambda _, c: {0: c @ by_row.T})[0]
        value = beta[1] + seen @ (y_1 - beta[1])
        V += (UNSEEN * self.scale) ** 2 * blind @ blind.T
        return Uncertain(value + rows - rows[0], V, df_of_clusters(sample.clusters))

    def _dispersion(
        self, squares: Floats, parameters: float, guess: float, repeats: float
    ) -> float:
        """Pearson's φ, steadied by two patients' worth of a guess. A count's is 1 or more."""
        sample, kind = self.sample, self.sample.analysis.kind
        n = sample.counts * (self.W > 0) / repeats
        phi = (n @ squares + 2 * guess) / (max(n.sum() - parameters, 0) + 2)
        return 1.0 if kind.is_risk else max(float(phi), kind.has_events * sample.unit)

    def _within_clusters(self, influence: Floats, repeats: float) -> Floats | float:
        """What the clusters add to the variance beyond the design effect, if anything."""
        if self.sample.cluster is None:
            return 0
        summed = self.sample.by_cluster(influence)
        return positive_part(summed @ summed.T - repeats * influence @ influence.T)
