"""The estimators: each solves M(β) = its own right-hand side, from the sites' `Evidence`.

`study/estimator_table.py` declares them. `right_hand_side` and `pool` are the paper's equations
(2) and (3). `Estimation` chooses each estimator's sources and solves it; its last part hands
fed_adaptive to `pooling/`. β is kept as θ, its coefficients in η's orthonormal basis.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Literal, TypeVar, final

import numpy as np

from flower_tfl.errors import InputError, TFLError, falling_back, quoted
from flower_tfl.estimation.evidence import Evidence, Moments, sees_every_direction
from flower_tfl.estimation.pooling.adaptive import (
    Borrowing,
    OneStep,
    Prior,
    SourcePredictions,
    make_prior,
)
from flower_tfl.estimation.pooling.linear_scale import linear_estimates
from flower_tfl.estimation.samples.sample import MOST_LOST
from flower_tfl.estimation.selection import Verdict, select_sources
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.study.estimator_table import RECIPES, Equation, Recipe
from flower_tfl.study.plan import Study

Sources = tuple[str, ...]
Weights = dict[str, float]
Value = TypeVar("Value")

TargetPart = Literal["own_fit", "one_step", "nothing"]
"""What stands for the target's own outcomes in an estimate."""

MOST_ABSENT = 0.25
"""The share of the weight that may lack a replicate. With none allowed, a large network would lose
nearly every replicate."""

BIAS_LEFT = 0.25
"""The learners' bias, as a share of how far they moved an estimate: a rule of thumb, from
simulations."""

UNINFORMATIVE = 1e5
"""A standard error of so many times the priors' scale says nothing, and its rounding swamps."""


@final
@dataclass(frozen=True)
class Solved:
    """One estimator's answer.

    weights           each site's share in it
    lost              the most replicates that any of its parts lost
    between_site_sds  fed_adaptive's τ
    moved             how far the learners moved θ
    """

    theta: Uncertain
    weights: Weights
    lost: int
    between_site_sds: dict[str, float] = field(default_factory=dict)
    target_part: TargetPart = "own_fit"
    moved: Floats | None = None


def pool(x: Mapping[str, Uncertain], w: Weights, target: str) -> Uncertain:
    """Σ w_m x_m in every replicate.

    A replicate is left out if the sites that lost it hold over a quarter of the weight, or of the
    sources' weight. Otherwise the other sources' deviations from their full-data values stand for
    theirs. The target's never do: its own estimate varies far more than a pooled one.
    """
    share = np.array(list(w.values()))
    is_source = np.array([m != target for m in w])
    draws = np.nan_to_num([x[m].draws for m in w])  # (sites, B + 1, k)
    present = np.array([x[m].present for m in w])

    share_present = present * share[:, None]
    sources_present = share_present[is_source].sum(axis=0)
    share_lost = share @ ~present
    keep = share_lost <= MOST_ABSENT
    keep &= sources_present >= (1 - MOST_ABSENT) * share[is_source].sum()
    keep &= share_lost[0] == 0

    share_present[is_source] *= 1 + share_lost / np.where(sources_present > 0, sources_present, 1)
    deviations = np.einsum("mb,mbk->bk", share_present, draws - draws[:, :1])
    pooled = masked(share @ draws[:, 0] + deviations, keep)
    return Uncertain(pooled, max_df=sum(x[m].max_df for m in w if w[m]))


class Estimation:
    """Every estimator from one round. What they share is worked out once, and only if needed.

    evidence          by site, the target's first
    P, untilted_P, G  the same terms by site, for the sites that have each
    size              each site's w_m, before those in use are scaled to sum to 1
    answered          the sources with any weight
    sources           those of them whose answer is complete
    """

    def __init__(self, target: Target, evidence: Mapping[str, Evidence]) -> None:
        self._prepared = target
        self.target = target.name
        self.structural = target.structural
        self.analysis = target.sample.analysis
        self.failures = Failures()

        self.evidence = evidence
        self.P = {m: site.P for m, site in evidence.items() if site.P}
        self.untilted_P = {m: site.untilted_P for m, site in evidence.items() if site.untilted_P}
        self.G = {m: site.G for m, site in evidence.items() if site.G}
        self.size = {m: _size(target.study, m, site.rows) for m, site in evidence.items()}
        self.answered = tuple(m for m in evidence if m != self.target and self.size[m] > 0)
        self.sources = tuple(m for m in self.answered if not evidence[m].is_partial)
        self.predictions = SourcePredictions(target.sample, evidence)
        self.outcome_sd = self._outcome_sd()

    # The paper's equations

    def right_hand_side(self, recipe: Recipe, w: Weights) -> Uncertain:
        if recipe.equation is Equation.AUGMENTED:
            # Equation (3): Σ w_m P_m + Q_1 = 0. With w_1 = 1 it is equation (2), the target's own.
            P = self.P if recipe.tilts else self.untilted_P
            return self.G[self.target] + pool(P, w, self.target)
        # Σ w_m (G(ψ_m) + P_m)
        return pool({m: self.G[m] + self.P[m] for m in w}, w, self.target)

    @cached_property
    def own(self) -> Uncertain | None:
        """β_T of equation (2), `target_only`: M(β) = G(ψ_1) + P_1."""
        return self._solve_one("target_only", self.G[self.target] + self.P[self.target])

    @cached_property
    def fed_ss(self) -> Uncertain | None:
        """β_F of equation (3), with every source; None where the study cannot give it."""
        if not self.analysis.study.needs_tilting:
            return None
        if "fed_ss" not in self.analysis.pipeline.estimators:
            return None
        recipe = RECIPES["fed_ss"]
        w = self._weights(recipe, self.sources)
        return self._solve_one("fed_ss", self.right_hand_side(recipe, w))

    def _solve_one(self, name: str, right_hand_side: Uncertain) -> Uncertain | None:
        solve = partial(self.structural.solve, f"Solving {name}", {name: right_hand_side})
        solved = self.failures.attempt(name, solve) or {}
        return solved.get(name)

    def _weights(self, recipe: Recipe, sources: Sources) -> Weights:
        """w_m, summing to 1. A transported estimate can do without the target's own ψ."""
        has_own_terms = (self.G[self.target] + self.P[self.target]).exists
        sites = sources
        if recipe.equation is Equation.AUGMENTED or has_own_terms:
            sites = (self.target, *sources)
        total = sum(self.size[m] for m in sites)
        if not total:
            return {self.target: 1.0}
        return {m: self.size[m] / total for m in sites}

    # Which sources an estimator uses

    def sources_of(self, recipe: Recipe) -> Sources:
        if recipe.sources == "none":
            return ()
        if recipe.is_untilted:
            return tuple(m for m in self.sources if m in self.untilted_P)
        if recipe.sources == "all":
            return self.sources
        selected = tuple(m for m in self.sources if self.verdicts[m].selected)
        if recipe.equation is Equation.AUGMENTED:
            return selected
        if recipe.equation is Equation.TRANSPORTED:
            return tuple(m for m in selected if m in self.G)

        # fed_adaptive takes partial answers too, which have no test.
        rejected = set(self.sources) - set(selected) - self.rejected_by_chance
        usable = tuple(m for m in self.answered if m in self.site_estimates)
        kept = tuple(m for m in usable if m not in rejected)
        if kept or self.is_stable:
            return kept
        return usable  # a target without a stable fit is in no position to reject them all

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        """The selection test of each source that has a P_m."""
        P = {m: P_m for m, P_m in self.P.items() if m != self.target}
        if not self.analysis.pipeline.tests_sources:
            return dict.fromkeys(P, Verdict(True, None))
        G_1 = self.G[self.target]
        P_1 = self.P[self.target]
        select = partial(
            select_sources, self.structural, self.own, G_1, P_1, P, self.outcome_sd, self.fed_ss
        )
        untested = dict.fromkeys(P, Verdict(False, None))
        return self.failures.attempt("the selection test", select) or untested

    @cached_property
    def rejected_by_chance(self) -> set[str]:
        """The sources on the linear scale that fed_adaptive keeps though their test failed.

        One sound source in twenty fails, so it holds the test to its level over all of them
        (Bonferroni).
        """
        p_values = {m: v.p_value for m, v in self.verdicts.items() if v.p_value is not None}
        threshold = (1 - self.analysis.study.selection.level) / max(len(p_values), 1)
        return {
            m
            for m, p_value in p_values.items()
            if m in self._moments and not self.verdicts[m].selected and p_value >= threshold
        }

    # Solving

    def solve(self, task: str, recipe: Recipe, sets: Sequence[Sources]) -> dict[Sources, Solved]:
        """Solve an estimator with each of some sets of sources. One with no answer is left out."""
        is_adaptive = recipe.equation is Equation.EACH_SITE
        fits: dict[Sources, Solved] = {}
        if () in sets and self.own and (self.own.has_interval or not is_adaptive):
            alone = Solved(self.own, {self.target: 1.0}, self.own.lost)
            fits[()] = self._allowing_for_learners(alone)

        with_sources = [sources for sources in sets if sources]
        if not is_adaptive:
            return fits | self._solve_pooled(task, recipe, with_sources)
        for sources in with_sources:
            if fit := self.adaptive(sources, self.analysis.study.shared_bias):
                fits[sources] = fit
        return fits

    def _solve_pooled(
        self, task: str, recipe: Recipe, sets: Sequence[Sources]
    ) -> dict[Sources, Solved]:
        """Solve M(β) = a weighted mean of the sites' terms, for all the sets at once."""
        w = {sources: self._weights(recipe, sources) for sources in sets}

        # fed_ss is solved already, and the paper's other solutions all lie close to it.
        fed_ss = self.fed_ss if recipe.equation is Equation.AUGMENTED else None
        thetas: dict[Sources, Uncertain] = {}
        if fed_ss and recipe.tilts and self.sources in w:
            thetas[self.sources] = fed_ss
        unsolved = {key: self.right_hand_side(recipe, w[key]) for key in w if key not in thetas}
        thetas |= self.structural.solve(task, unsolved, fed_ss)

        fits = {}
        for sources, theta in thetas.items():
            part: TargetPart = "own_fit" if self.target in w[sources] else "nothing"
            fit = Solved(theta, w[sources], theta.lost, target_part=part)
            fits[sources] = self._allowing_for_learners(fit)
        return fits

    def _allowing_for_learners(self, fit: Solved) -> Solved:
        """Widen the covariance by a share of how far the learners moved the estimate.

        They remove most of the formulas' bias and not all, and what is left is alike at every site.
        """
        shifts = []
        for m, weight in fit.weights.items():
            shift = self.evidence[m].learning_shift
            if shift is not None:
                shifts.append(weight * shift)
        if not shifts:
            return fit
        _, slopes = self.structural.M_and_slope(fit.theta.value[None])
        delta = np.linalg.lstsq(slopes[0], self.structural.eta.project(np.sum(shifts, axis=0)))[0]
        allowance = Uncertain(np.zeros_like(fit.theta.draws), BIAS_LEFT**2 * np.outer(delta, delta))
        return replace(fit, theta=fit.theta + allowance, moved=delta)

    # fed_adaptive

    def adaptive(self, sources: Sources, bias: float) -> Solved | None:
        """Combine the target's y_1 with these sources' y_m, allowing for a shared `bias`."""
        part, y_1 = self._target_estimate(sources)
        if part == "one_step" and y_1 is None:
            return None
        if not self._is_identified(sources, y_1):
            return None
        posterior = self._borrowing.posterior(sources, y_1, bias)
        weights = dict(zip([self.target, *sources], posterior.shares, strict=True))
        estimates = [y_1, *(self.site_estimates[m] for m in sources)]
        lost = max(y.lost for y in estimates if y)
        fit = Solved(posterior.theta, weights, lost, posterior.between_site_sds, part)
        return self._allowing_for_learners(fit)

    @cached_property
    def site_estimates(self) -> dict[str, Uncertain]:
        """y_m, each source's own estimate for the target's patients: M(β) = G(ψ_m) + P_m."""
        estimates = {m: y for m, y in self._on_linear_scale.items() if m != self.target}
        rest = [m for m in self.G if m != self.target and m not in self._moments]
        if not rest:
            return estimates
        right_hand_sides = {m: self.G[m] + self.P[m] for m in rest}
        solve = partial(self.structural.solve, "Solving for each source", right_hand_sides)
        solved = self.failures.attempt("the sources' own estimates", solve) or {}
        for m, y in solved.items():
            if y.has_interval and np.trace(y.covariance) < (UNINFORMATIVE * self.scale) ** 2:
                estimates[m] = y
        return estimates

    @cached_property
    def _moments(self) -> dict[str, Moments]:
        return {m: site.moments for m, site in self.evidence.items() if site.moments}

    @cached_property
    def _on_linear_scale(self) -> dict[str, Uncertain]:
        """y_m for each site that has moments, the target too; none unless a source has some."""
        has_a_source = any(m != self.target for m in self._moments)
        with_weight = {m: moments for m, moments in self._moments.items() if self.size[m] > 0}
        if not (has_a_source and with_weight):
            return {}
        solve = partial(linear_estimates, self.structural, with_weight, self._prior)
        return self.failures.attempt("the sources' own estimates", solve) or {}

    def _target_estimate(self, sources: Sources) -> tuple[TargetPart, Uncertain | None]:
        """What y_1 is, and y_1."""
        if self.size[self.target] == 0 or self.analysis.study.target_data == "covariates":
            return "nothing", None
        if self.is_stable:
            return "own_fit", self.own
        if self.evidence[self.target].takes_one_step:
            return "one_step", self._one_step(sources)
        if self.target in self._on_linear_scale:
            return "own_fit", self._on_linear_scale[self.target]
        return "nothing", None

    def _is_identified(self, sources: Sources, y_1: Uncertain | None) -> bool:
        """Whether every term is spoken for. Only a site on the linear scale can leave one out."""
        if y_1 and self.is_stable:
            return True
        sites = (*sources, self.target) if y_1 else sources
        if any(m not in self._moments for m in sites):
            return True
        return sees_every_direction([self._moments[m] for m in sites])

    @property
    def is_stable(self) -> bool:
        """Whether `target_only` can serve as y_1."""
        if self.own is None or self.evidence[self.target].is_erratic:
            return False
        return self.own.lost <= MOST_LOST * self.own.replicates

    @property
    def scale(self) -> float:
        """s, the scale of fed_adaptive's priors."""
        return 0.5 if self.analysis.has_ratios else self.outcome_sd / 4

    def _outcome_sd(self) -> float:
        """The target's SD of the outcome; or, where it has none to speak of, the sources'."""
        targets_sd = self._prepared.sample.outcome_sd(self._prepared.W)
        sent = [(site.outcome_sd, site.rows) for site in self.evidence.values() if site.outcome_sd]
        if sent:
            sds, rows = np.transpose(sent)
            sources_sd = math.sqrt(np.average(sds**2, weights=rows))
            return targets_sd if targets_sd > sources_sd / 4 else sources_sd
        if targets_sd:
            return targets_sd
        with_models = tuple(m for m, site in self.evidence.items() if site.psi is not None)
        if not with_models:
            return 1
        return float(self.predictions.mean(with_models).std()) or 1

    @cached_property
    def _borrowing(self) -> Borrowing:
        sources = self.sources_of(RECIPES["fed_adaptive"])
        return Borrowing(self._prior, {m: self.site_estimates[m] for m in sources})

    @cached_property
    def _prior(self) -> Prior:
        sample = self.structural.sample
        return make_prior(sample.by_arm(self.structural.eta.columns), sample.shares, self.scale)

    @cached_property
    def _one_step(self) -> Callable[[Sources], Uncertain | None]:
        """y_1 from some sources' predictions. The last is kept, for each bias that is tried."""
        target = self._prepared
        step = OneStep(
            target.population, self.structural, self.target, target.W, self.outcome_sd, self.scale
        )
        return lru_cache(1)(lambda sources: step.estimate(self.predictions.mean(sources)))


def _size(study: Study, site: str, rows: int) -> float:
    """A site's weight before scaling. The paper's w_m is n_m / N."""
    if not isinstance(study.weights, dict):
        return rows if study.weights == "size" else 1
    if site not in study.weights:
        raise InputError(f"the study's key 'weights' lacks {quoted([site])}. Add it.")
    return study.weights[site]


class Failures:
    """Keeps one part of an analysis that fails from taking the others with it.

    `errors` has the kind of error that stopped each part. A result warns of every one.
    """

    def __init__(self) -> None:
        self.errors: dict[str, str] = {}

    def attempt(self, part: str, work: Callable[[], Value]) -> Value | None:
        try:
            return work()
        except TFLError:
            raise
        except Exception as error:
            falling_back(error)
            logging.getLogger("flower_tfl").debug("Could not compute %s.", part, exc_info=True)
            self.errors[part] = type(error).__name__
            return None
