"""The six estimators, each from the same round of answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.method.adaptive import Prior, borrow, make_prior
from flower_tfl.method.selection import Verdict, has_enough, select_sources
from flower_tfl.numerics.arrays import Floats, covariance, finite_rows, masked
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.steps.outcome_model import broken_relations, relation_names
from flower_tfl.steps.target import Target, predict_with
from flower_tfl.study.design import Model
from flower_tfl.study.estimators import Estimator

MOST_ABSENT = 0.25


@dataclass(frozen=True)
class Fit:
    """An estimate in the structural basis. `covariance` is None if over half the replicates failed.

    replicates  (B, k), paired with the target's; for `fed_adaptive`, Σ L_m y_m
    weights     each site that served it, the target first
    spreads     for `fed_adaptive`, the posterior mean of each τ
    """

    theta: Floats
    covariance: Floats | None
    replicates: Floats
    failed: int
    weights: dict[str, float]
    spreads: dict[str, float] = field(default_factory=dict)


def from_replicates(theta: Floats, weights: dict[str, float]) -> Fit:
    spread = covariance(theta[1:]) if has_enough(theta) else None
    return Fit(theta[0], spread, theta[1:], int((~finite_rows(theta)).sum()), weights)


def pool(parts: Mapping[str, Floats], weights: Mapping[str, float], target: str) -> Floats:
    """Σ w_m · part_m in every replicate.

    A replicate is left out if the sites that lost it hold over a quarter of the weight, or of the
    sources' weight. Otherwise the other sources' deviations from their full-data values stand for
    theirs. The target's never do: its own estimate varies far more than a pooled one.
    """
    stacked, share = np.array([parts[site] for site in weights]), np.array(list(weights.values()))
    stacked, present = np.nan_to_num(stacked), finite_rows(stacked)
    is_source = np.array([site != target for site in weights])
    held = present * share[:, None]
    sources, lost = held[is_source].sum(axis=0), share @ ~present
    keep = (lost <= MOST_ABSENT) & (sources >= (1 - MOST_ABSENT) * share[is_source].sum())
    held[is_source] *= 1 + lost / np.where(sources > 0, sources, 1)
    deviations = np.einsum("mb,mbk->bk", held, stacked - stacked[:, :1])
    return masked(share @ stacked[:, 0] + deviations, keep & present[share > 0, 0].all())


class Estimation:
    """Works out what the estimators share once, and only if one of them needs it."""

    def __init__(self, target: Target, answers: Mapping[str, Answer]) -> None:
        self.target, self.answers, self.study = target, answers, target.study
        self.unidentified: dict[str, Reason] = {}

    def fit(self, estimator: Estimator) -> Fit | None:
        """None if the estimator has no answer."""
        sets = {"all": self.sources_of(estimator)}
        return self.fit_sets(f"Solving {estimator}", estimator, sets).get("all")

    def leave_one_out(self, estimator: Estimator) -> dict[str, Fit | None]:
        """Selection compares each source with the target alone, so it needs no repeating."""
        sources = self.sources_of(estimator)
        sets = {out: [site for site in sources if site != out] for out in sources}
        fits = self.fit_sets("Leaving out each source", estimator, sets)
        return {site: fits.get(site) for site in sources}

    def sources_of(self, estimator: Estimator) -> list[str]:
        if estimator == "target_only":
            return []
        sources = [site for site in self.answers if self._size(site) > 0]
        if estimator in ("fed_ss", "fed_ss_naive"):
            return sources
        sources = [site for site in sources if self.verdicts[site].selected]
        usable = {"fed_transport": self.transported, "fed_adaptive": self.site_estimates}
        return [site for site in sources if estimator not in usable or site in usable[estimator]]

    def fit_sets(
        self, task: str, estimator: Estimator, sets: Mapping[str, list[str]]
    ) -> dict[str, Fit]:
        """The estimator on each set of sources, where it has an answer."""
        target, fits = self.target, {}
        if self.own is not None:
            alone = from_replicates(self.own, {target.name: 1.0})
            fits = {key: alone for key, sources in sets.items() if not sources}
        sets = {key: sources for key, sources in sets.items() if sources}
        if estimator == "fed_adaptive":
            if self._size(target.name) == 0:
                return fits | {key: self._adaptive(None, sites) for key, sites in sets.items()}
            if self.own is None or not has_enough(self.own):
                return {}
            return fits | {key: self._adaptive(self.own, sites) for key, sites in sets.items()}
        if not sets:
            return fits
        weights = {key: self._weights(sources) for key, sources in sets.items()}
        if estimator == "fed_transport":
            parts = {target.name: target.predictions + target.augmentation, **self.transported}
            if not finite_rows(parts[target.name][0]):
                weights = {key: self._weights(sources, False) for key, sources in sets.items()}
            solved = target.structural.solve(
                task, {key: pool(parts, weights[key], target.name) for key in sets}
            )
        else:
            parts = self._sums(
                "naive_augmentation" if estimator == "fed_ss_naive" else "augmentation"
            )
            everyone = estimator != "fed_ss_naive" and self.sources_of("fed_ss")
            sides = {
                key: target.predictions + pool(parts, weights[key], target.name)
                for key, sources in sets.items()
                if sources != everyone
            }
            solved = target.structural.solve(task, sides, self.pooled)
            if self.pooled is not None:
                solved |= {key: self.pooled for key in sets if key not in sides}
        return fits | {key: from_replicates(solved[key], weights[key]) for key in solved}

    # Shared parts

    @cached_property
    def own(self) -> Floats | None:
        """y_1: `target_only` in every replicate."""
        target = self.target
        side = target.predictions + target.augmentation
        return target.structural.solve("Solving target_only", {0: side}).get(0)

    @cached_property
    def pooled(self) -> Floats | None:
        """`fed_ss` in every replicate. The paper's other solutions all lie close to it."""
        if not self.study.needs_tilting:
            return None
        weights = self._weights(self.sources_of("fed_ss"))
        sums = pool(self._sums("augmentation"), weights, self.target.name)
        side = self.target.predictions + sums
        return self.target.structural.solve("Solving fed_ss", {0: side}).get(0)

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        if not self.study.needs_tilting:
            return {}
        sums = self._sums("augmentation")
        del sums[self.target.name]
        return select_sources(self.target, self.own, sums, self.pooled)

    @cached_property
    def transported(self) -> dict[str, Floats]:
        """G(ψ_m) + P_m, for the sources whose outcome model predicts for the target's rows."""
        by_model: dict[Model, dict[str, Floats]] = {}
        sample = self.target.sample
        for site, answer in self.answers.items():
            if answer.outcome_coefficients is None or answer.outcome_relations is None:
                continue
            model, relations = self.study.model("outcome", site), answer.outcome_relations.values
            if len(relations):
                broken = broken_relations(relations, sample.every_arm(model))
                if broken.any():
                    names = relation_names(model, relations[broken])
                    self.unidentified[site] = reason("outcome_model_unidentified", *names)
                    continue
            by_model.setdefault(model, {})[site] = answer.outcome_coefficients.values
        if not by_model:
            return {}
        sums = self._sums("augmentation")
        return {
            site: predictions + sums[site]
            for model, coefficients in by_model.items()
            for site, predictions in predict_with(self.target, model, coefficients).items()
        }

    @cached_property
    def site_estimates(self) -> dict[str, Floats]:
        """y_m: each source's own estimate for the target's patients, where it has an interval."""
        solved = self.target.structural.solve("Solving for each source", self.transported)
        return {site: theta for site, theta in solved.items() if has_enough(theta)}

    @cached_property
    def _prior(self) -> Prior:
        structural = self.target.structural
        control, treated = np.split(structural.eta.columns, 2, axis=1)
        outcome = self.target.table.columns[self.study.outcome]
        scale = float(outcome.std(ddof=1)) / 4 if self.study.family == "continuous" else 0.5
        return make_prior(control, treated, structural.sample.shares, scale)

    def _adaptive(self, own: Floats | None, sources: list[str]) -> Fit:
        others = [self.site_estimates[site] for site in sources]
        posterior = borrow(self._prior, own, others)
        weights = dict(zip([self.target.name, *sources], posterior.shares, strict=True))
        if own is None:
            weights[self.target.name] = 0
        failed = max(int((~finite_rows(one)).sum()) for one in (own, *others) if one is not None)
        return Fit(
            posterior.mean,
            posterior.covariance,
            posterior.replicates,
            failed,
            weights,
            posterior.spreads,
        )

    def _sums(self, kind: str) -> dict[str, Floats]:
        sources = {site: getattr(answer, kind).values for site, answer in self.answers.items()}
        return {self.target.name: self.target.augmentation, **sources}

    def _size(self, site: str) -> float:
        rule = self.study.weights
        if isinstance(rule, dict):
            if site not in rule:
                raise InputError(f"the study's key 'weights' lacks {quoted([site])}. Add it.")
            return rule[site]
        rows = self.answers[site].rows if site in self.answers else self.target.table.rows
        return rows if rule == "size" else 1

    def _weights(self, sources: list[str], with_target: bool = True) -> dict[str, float]:
        """w_m, rescaled to sum to 1."""
        sizes = {site: self._size(site) for site in [self.target.name] * with_target + sources}
        total = sum(sizes.values())
        return (
            {site: size / total for site, size in sizes.items()}
            if total
            else {self.target.name: 1.0}
        )
