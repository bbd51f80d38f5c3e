"""The estimators: each solves M(β) = its own right-hand side. See `study/estimator_table.py`."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Literal, TypeVar, final

import numpy as np

from flower_tfl.errors import TFLError, falling_back
from flower_tfl.estimation.evidence import Side, sees_every_direction
from flower_tfl.estimation.pooling.adaptive import Borrowing, Prior, make_prior
from flower_tfl.estimation.pooling.linear_scale import linear_estimates
from flower_tfl.estimation.pooling.one_step import OneStep
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.selection import Verdict, select_sources
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.study.estimator_table import RECIPES, Equation, Recipe

# One part of an analysis that fails must not take the others with it.


Value = TypeVar("Value")


class Failures:
    """`errors` has the kind of error that stopped each part. A result warns of every one."""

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


Sources = tuple[str, ...]
Weights = dict[str, float]

TargetPart = Literal["own_fit", "one_step", "nothing"]
"""What stands for the target's own outcomes in an estimate."""

MOST_ABSENT = 0.25
BIAS_LEFT = 0.25
UNINFORMATIVE = 1e5
"""A standard error of so many times the priors' scale says nothing, and its rounding swamps."""


@dataclass(frozen=True)
class Parts:
    """What the round has given, by site. `size` is each site's w_m before they are scaled to 1.

    P, untilted_P  P_m with ρ and without; both hold the target's P_1
    G              G(ψ_m), for the sites whose outcome model predicts for the target's rows
    predict        g*, some of those sources' mean prediction for the target's rows in every arm
    W              the target's, in the full data
    is_erratic     the target's replicates are no guide to its error: a cell is tiny, or they swing
    sides          under penalised adjustment, what fed_adaptive has from each site
    partial        the sources that answered only a part, and so are in none of P, untilted_P and G
    shifts         under learnt adjustment, how far the learners moved each site's side
    """

    target: str
    size: Weights
    P: dict[str, Uncertain]
    untilted_P: dict[str, Uncertain]
    G: dict[str, Uncertain]
    predict: Callable[[Sources], Floats]
    W: Floats
    outcome_sd: float
    is_erratic: bool
    sides: Mapping[str, Side] = field(default_factory=dict)
    partial: Collection[str] = ()
    shifts: Mapping[str, Floats] = field(default_factory=dict)


@final
@dataclass(frozen=True)
class Solved:
    """θ, the sites that served it, the most replicates lost, and fed_adaptive's τ.

    `moved` is how far the learners moved θ.
    """

    theta: Uncertain
    weights: Weights
    lost: int
    between_site_sds: dict[str, float] = field(default_factory=dict)
    target_part: TargetPart = "own_fit"
    moved: Floats | None = None


def right_hand_side(recipe: Recipe, parts: Parts, w: Weights) -> Uncertain:
    if recipe.equation is Equation.AUGMENTED:
        # Equation (3): Σ w_m P_m + Q_1 = 0. With w_1 = 1 it is equation (2), the target's own.
        P = parts.P if recipe.tilts else parts.untilted_P
        return parts.G[parts.target] + pool(P, w, parts.target)
    return pool({m: parts.G[m] + parts.P[m] for m in w}, w, parts.target)  # Σ w_m (G(ψ_m) + P_m)


def pool(x: Mapping[str, Uncertain], w: Weights, target: str) -> Uncertain:
    """Σ w_m x_m in every replicate.

    A replicate is left out if the sites that lost it hold over a quarter of the weight, or of the
    sources' weight. Otherwise the other sources' deviations from their full-data values stand for
    theirs. The target's never do: its own estimate varies far more than a pooled one.
    """
    share, is_source = np.array(list(w.values())), np.array([m != target for m in w])
    draws, present = np.nan_to_num([x[m].draws for m in w]), np.array([x[m].present for m in w])
    held = present * share[:, None]
    sources, lost = held[is_source].sum(axis=0), share @ ~present
    keep = (lost <= MOST_ABSENT) & (sources >= (1 - MOST_ABSENT) * share[is_source].sum())
    held[is_source] *= 1 + lost / np.where(sources > 0, sources, 1)
    deviations = np.einsum("mb,mbk->bk", held, draws - draws[:, :1])
    pooled = masked(share @ draws[:, 0] + deviations, keep & (lost[0] == 0))
    return Uncertain(pooled, max_df=sum(x[m].max_df for m in w if w[m]))


class Estimation:
    """Every estimator from one round. What they share is worked out once, and only if needed."""

    def __init__(self, rows: Sample, structural: Structural, parts: Parts) -> None:
        self.rows = rows
        self.structural, self.parts, self.target = structural, parts, parts.target
        self.analysis, self.failures = structural.sample.analysis, Failures()
        self.answered = tuple(m for m in parts.size if m != self.target and parts.size[m] > 0)
        self.sources = tuple(m for m in self.answered if m not in parts.partial)

    def sources_of(self, recipe: Recipe) -> Sources:
        if recipe.is_untilted:
            return tuple(m for m in self.sources if m in self.parts.untilted_P)
        if recipe.sources != "selected":
            return self.sources if recipe.sources == "all" else ()
        selected = tuple(m for m in self.sources if self.verdicts[m].selected)
        if recipe.equation is Equation.AUGMENTED:
            return selected
        if recipe.equation is Equation.TRANSPORTED:
            return tuple(m for m in selected if m in self.parts.G)
        rejected = set(self.sources) - set(selected) - self.rejected_by_chance
        usable = tuple(m for m in self.answered if m in self.site_estimates)
        found = tuple(m for m in usable if m not in rejected)
        return found if found or self.is_stable else usable

    @cached_property
    def rejected_by_chance(self) -> set[str]:
        """Under penalised adjustment, the sources that fed_adaptive keeps though their test failed.

        One sound source in twenty fails, so it holds the test to its level over all of them
        (Bonferroni). A partial answer has no test at all.
        """
        if not self.analysis.is_penalised:
            return set()
        tested = {m: one for m, one in self.verdicts.items() if one.p_value is not None}
        threshold = (1 - self.analysis.study.selection.level) / max(len(tested), 1)
        return {
            m for m, one in tested.items() if not one.selected and (one.p_value or 0) >= threshold
        }

    def solve(self, task: str, recipe: Recipe, sets: Sequence[Sources]) -> dict[Sources, Solved]:
        """An estimator on each of some sets of sources, where it has an answer."""
        found: dict[Sources, Solved] = {}
        if () in sets and self.own:
            found[()] = self._with_learners(Solved(self.own, {self.target: 1.0}, self.own.lost))
        if recipe.equation is Equation.EACH_SITE:
            found = found if self.own and self.own.has_interval else {}
            bias = self.analysis.study.shared_bias
            return found | {one: fit for one in sets if one and (fit := self.adaptive(one, bias))}
        w = {sources: self._weights(recipe, sources) for sources in sets if sources}
        # fed_ss is solved already, and the paper's other solutions all lie close to it.
        fed_ss = self.fed_ss if recipe.equation is Equation.AUGMENTED else None
        known = {self.sources: fed_ss} if fed_ss and recipe.tilts and self.sources in w else {}
        sides = {key: right_hand_side(recipe, self.parts, w[key]) for key in w if key not in known}
        solved = known | self.structural.solve(task, sides, fed_ss)
        for key, theta in solved.items():
            part: TargetPart = "own_fit" if self.target in w[key] else "nothing"
            found[key] = self._with_learners(Solved(theta, w[key], theta.lost, target_part=part))
        return found

    def _with_learners(self, fit: Solved) -> Solved:
        """Learners remove most of the formulas' bias and not all, alike at every site.

        So the covariance allows for a share of how far they moved the estimate.
        """
        shifts = self.parts.shifts
        if not (used := [m for m in fit.weights if m in shifts]):
            return fit
        shift = np.sum([fit.weights[m] * shifts[m] for m in used], axis=0)
        slope = self.structural.M_and_slope(fit.theta.value[None])[1][0]
        moved = np.linalg.lstsq(slope, self.structural.eta.project(shift))[0]
        allowance = Uncertain(np.zeros_like(fit.theta.draws), BIAS_LEFT**2 * np.outer(moved, moved))
        return replace(fit, theta=fit.theta + allowance, moved=moved)

    @cached_property
    def own(self) -> Uncertain | None:
        """β_T of equation (2), `target_only`: M(β) = G(ψ_1) + P_1."""
        side = self.parts.G[self.target] + self.parts.P[self.target]
        return self._solve_one("target_only", side)

    @cached_property
    def fed_ss(self) -> Uncertain | None:
        """β_F of equation (3), with every source."""
        if not self.analysis.study.needs_tilting or self.analysis.is_private:
            return None
        recipe = RECIPES["fed_ss"]
        side = right_hand_side(recipe, self.parts, self._weights(recipe, self.sources))
        return self._solve_one("fed_ss", side)

    def _solve_one(self, name: str, side: Uncertain) -> Uncertain | None:
        solve = partial(self.structural.solve, f"Solving {name}", {0: side})
        return (self.failures.attempt(name, solve) or {}).get(0)

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        P = {m: P_m for m, P_m in self.parts.P.items() if m != self.target}
        if self.analysis.is_private:
            return dict.fromkeys(P, Verdict(True, None))
        G_1, P_1 = self.parts.G[self.target], self.parts.P[self.target]
        sd, untested = self.parts.outcome_sd, dict.fromkeys(P, Verdict(False, None))
        select = partial(select_sources, self.structural, self.own, G_1, P_1, P, sd, self.fed_ss)
        return self.failures.attempt("the selection test", select) or untested

    @cached_property
    def site_estimates(self) -> dict[str, Uncertain]:
        """y_m, a source's own estimate for the target's patients: M(β) = G(ψ_m) + P_m."""
        if self.analysis.pools_on_linear_scale:
            return {m: y for m, y in self._on_linear_scale.items() if m != self.target}
        sides = {m: G_m + self.parts.P[m] for m, G_m in self.parts.G.items() if m != self.target}
        solve = partial(self.structural.solve, "Solving for each source", sides)
        solved = self.failures.attempt("the sources' own estimates", solve) or {}
        return {
            m: y
            for m, y in solved.items()
            if y.has_interval and np.trace(y.covariance) < (UNINFORMATIVE * self.scale) ** 2
        }

    @cached_property
    def _on_linear_scale(self) -> dict[str, Uncertain]:
        if not self.parts.sides.keys() - {self.target}:
            return {}
        sides = {m: side for m, side in self.parts.sides.items() if self.parts.size[m] > 0}
        solve = partial(linear_estimates, self.structural, sides, self._prior)
        return self.failures.attempt("the sources' own estimates", solve) or {} if sides else {}

    @property
    def is_stable(self) -> bool:
        """Whether `target_only` can serve as y_1."""
        own = self.own
        return (
            own is not None and own.lost <= MOST_LOST * own.replicates and not self.parts.is_erratic
        )

    @property
    def scale(self) -> float:
        """s, the scale of fed_adaptive's priors."""
        return 0.5 if self.analysis.has_ratios else self.parts.outcome_sd / 4

    def adaptive(self, sources: Sources, bias: float) -> Solved | None:
        part, y_1 = self._own_part(sources)
        if part == "one_step" and y_1 is None:
            return None
        if self.analysis.is_penalised and not (y_1 and self.is_stable):
            sites = (*sources, self.target) if y_1 else sources
            if not sees_every_direction([self.parts.sides[m] for m in sites]):
                return None
        posterior = self._borrowing.posterior(sources, y_1, bias)
        weights = dict(zip([self.target, *sources], posterior.shares, strict=True))
        lost = max(one.lost for one in (y_1, *map(self.site_estimates.get, sources)) if one)
        return self._with_learners(
            Solved(posterior.theta, weights, lost, posterior.between_site_sds, part)
        )

    def _own_part(self, sources: Sources) -> tuple[TargetPart, Uncertain | None]:
        """y_1, and what it is."""
        if self.parts.size[self.target] == 0 or self.analysis.study.target_data == "covariates":
            return "nothing", None
        if self.is_stable:
            return "own_fit", self.own
        if not self.analysis.is_penalised:
            return "one_step", self._stand_in(sources)
        y_1 = self._on_linear_scale.get(self.target)
        return "own_fit" if y_1 else "nothing", y_1

    @cached_property
    def _borrowing(self) -> Borrowing:
        sources = self.sources_of(RECIPES["fed_adaptive"])
        return Borrowing(self._prior, {m: self.site_estimates[m] for m in sources})

    @cached_property
    def _prior(self) -> Prior:
        sample = self.structural.sample
        return make_prior(sample.by_arm(self.structural.eta.columns), sample.shares, self.scale)

    @cached_property
    def _stand_in(self) -> Callable[[Sources], Uncertain | None]:
        step = OneStep(
            self.rows, self.structural, self.target, self.parts.W, self.parts.outcome_sd, self.scale
        )
        return lru_cache(1)(lambda sources: step.estimate(self.parts.predict(sources)))

    def _weights(self, recipe: Recipe, sources: Sources) -> Weights:
        """w_m, summing to 1. A transported estimate can do without the target's own ψ."""
        own = self.parts.G[self.target] + self.parts.P[self.target]
        sites = [self.target] * (recipe.equation is Equation.AUGMENTED or own.exists) + [*sources]
        total = sum(self.parts.size[m] for m in sites)
        return {m: self.parts.size[m] / total for m in sites} if total else {self.target: 1.0}
