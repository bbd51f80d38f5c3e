"""What leaves a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability.data_checks import nothing_to_fit, too_few_clusters
from flower_tfl.estimation.exchanges.influence import Influence
from flower_tfl.estimation.follow_up import FollowUp
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.missing_indicators import seen_means
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit, Tilt
from flower_tfl.numerics.arrays import Mask
from flower_tfl.privacy import outliers, rules
from flower_tfl.privacy.heavy_weights import blaming_the_weight
from flower_tfl.privacy.patients import Patients
from flower_tfl.protocol.messages import Answer, Matrix, Summary
from flower_tfl.protocol.reasons import Reason, reason, together, without_repeats
from flower_tfl.study.design import Role
from flower_tfl.study.site_file import PolicyTable


@dataclass(frozen=True)
class About:
    """What a source knows of its own data and fit, of which it sends a little."""

    table: Table
    clipped: int
    tallies: dict[str, Mask]
    follow_up: FollowUp | None
    tilt: Tilt | None


@dataclass(frozen=True)
class Cleared:
    """An answer that may leave, and what is for the site's own eyes first."""

    answer: Answer
    warnings: list[Reason]
    fewest: dict[str, int]


@dataclass(frozen=True, eq=False)
class ReplyGate:
    """The rules, in the order in which a source meets them."""

    source: Designs
    policy: PolicyTable

    @property
    def sample(self) -> Sample:
        return self.source.sample

    @cached_property
    def patients(self) -> Patients:
        return Patients(self.sample, self.policy)

    @cached_property
    def released(self) -> list[rules.Released]:
        """P_m holds sums of the structural columns, and the profile those of the tilted ones."""
        models, bases = self.source.models, self.source.bases
        released: list[rules.Released] = [(models["structural"], bases["structural"])]
        if "tilting" in models:
            released.append((models["tilting"], bases["tilting"]))
            released.append((self.sample.study.profile(models["tilting"].variables), None))
        return released

    def objections_to_data(self) -> list[Reason]:
        """Whether there is anything to fit. The gravest come first."""
        too_few = rules.size_objections(self.sample.rows, self.source.width, self.policy)
        return too_few + nothing_to_fit(self.sample) + too_few_clusters(self.sample)

    def objections(self) -> list[Reason]:
        found = self._objections(self.patients, self.released)
        return blaming_the_weight(found, self.patients, self.objections_to_sums)

    def objections_to_sums(self, patients: Patients) -> list[Reason]:
        """For some of the site's patients, or for all of them under other weights."""
        return self._objections(patients, [(model, None) for model, _ in self.released])

    def objections_after_tilting(self, tilt: Tilt) -> list[Reason]:
        if not self.allows(tilt)[0]:
            return [reason("low_effective_n")]
        if tilt.weights.all():
            return []
        # Where the target lacks a level, the patients who count are those who remain.
        return self.objections_to_sums(self.patients.only(tilt.weights[0] > 0))

    def _objections(self, patients: Patients, released: list[rules.Released]) -> list[Reason]:
        structural = self.source.models["structural"]
        found = [
            *rules.outcome_objections(patients),
            *rules.column_objections(patients, released),
            reason("small_arm_or_outcome", *rules.thin_outcomes(patients, structural)),
        ]
        found = without_repeats(found)
        if patients.sample.weight is not None:
            found += rules.weight_objections(patients, patients.sample.shares)
        # Too few patients in a cell are too few events there too.
        if not any(one.code.startswith("small_") for one in found) and (
            slopes := rules.thin_events(patients, structural)
        ):
            found.append(reason("few_slope_events", *slopes))
        return found

    def objections_to_weights(self, fit: SiteFit) -> list[Reason]:
        if not self.sample.analysis.is_weighted:
            return []
        return rules.weight_objections(self.patients, fit.psi.equations.weights[0])

    def withholds_coefficients(self, tilt: Tilt) -> Reason | None:
        """Why ψ_m may not leave. The source still answers without it."""
        if not self.policy.share_outcome_model:
            return reason("outcome_model_policy")
        model, weights = self.source.models["outcome"], tilt.weights[0]
        groups = [*([] if weights.all() else [self.patients.only(weights > 0)]), self.patients]
        found = [one for group in groups for one in rules.column_objections(group, [(model, None)])]
        found += rules.column_objections(
            self.patients, [(model, self.source.bases["outcome"])], weights
        )
        if slopes := [
            name
            for group in groups
            for name in rules.thin_events(group, model) + rules.thin_outcomes(group, model)
        ]:
            found.append(reason("few_slope_events", *slopes))
        found = blaming_the_weight(
            found,
            self.patients,
            lambda patients: rules.column_objections(patients, [(model, None)]),
        )
        first = {one.code == "dominance": one.names for one in reversed(found)}
        codes = {False: "outcome_model_cells", True: "outcome_model_dominance"}
        found = [reason(code, *first[key]) for key, code in codes.items() if key in first]
        return together(found) if found else None

    def needs_continuous_weights(self, tilt: Tilt | None, with_coefficients: bool) -> bool:
        """Replicates of P_m, and of ψ_m, hold sums of those models' columns and of the outcome."""
        roles: list[Role] = ["structural", "outcome"] if with_coefficients else ["structural"]
        models, bases = self.source.models, self.source.bases
        if any(rules.has_small_sums(self.patients, models[role], bases[role]) for role in roles):
            return True
        remaining = self.patients
        if tilt and not tilt.weights.all():
            remaining = self.patients.only(tilt.weights[0] > 0)
            if any(
                rules.has_small_sums(remaining, models[r], remaining.sample.basis(models[r]))
                for r in roles
            ):
                return True
        return any(rules.has_small_outcome_sums(remaining, models[role]) for role in roles)

    def allows(self, tilt: Tilt) -> Mask:
        """(b,): the replicates whose weight is spread over enough patients."""
        effective_n = tilt.effective_n
        if self.patients.cluster is not None:
            c, c_rho = map(self.patients.summed, (tilt.alpha.equations.weights, tilt.weights))
            effective_n = c.shape[1] / (c_rho**2 / np.where(c > 0, c, 1)).sum(axis=1)
        return effective_n >= self.policy.min_effective_n

    def influential(self, fits: Sequence[Influence], with_coefficients: bool) -> Mask:
        """(m,): the rows of any patient whom a covariance, or replicates, would show."""
        terms = len(self.source.eta)
        sent = slice(terms, None) if with_coefficients else slice(terms)
        found = [outliers.influential(self.patients, one.direct[sent]) for one in fits]
        return reduce(np.logical_or, found, np.zeros(len(self.sample.shares), dtype=bool))

    def hides_residuals(self, influential: Mask) -> bool:
        """Whether V is model-based. That would lose the correlation within clusters."""
        return (
            self.sample.analysis.by_summary
            and self.sample.cluster is None
            and bool(influential.any())
        )

    def release(
        self,
        about: About,
        matrices: Mapping[str, Matrix],
        summary: Summary | None,
        cautions: Sequence[Reason],
        influential: Mask,
    ) -> Cleared:
        models = [model for model, _ in self.released]
        models += [self.source.models["outcome"]] * ("outcome_coefficients" in matrices)
        table, tilt, sample = about.table, about.tilt, self.sample
        W = about.follow_up.W[0] if about.follow_up else np.ones(len(sample.shares))
        sends_sd = self.sample.analysis.sends_outcome_sd and "outcome_coefficients" in matrices
        answer = Answer(
            rows=table.rows,
            dropped=rules.guarded_count(table.dropped, self.policy),
            clipped=rules.guarded_count(about.clipped, self.policy),
            clusters=table.clusters,
            effective_n=tilt and float(tilt.effective_n[0]),
            profile=tilt and self._profile(tilt),
            cautions=tuple(cautions),
            summary=summary,
            outcome_sd=sample.outcome_sd(W) if sends_sd else None,
            tallies={
                key: rules.guarded_count(float(sample.counts @ rows), self.policy)
                for key, rows in about.tallies.items()
            },
            largest_weight=rules.largest_weight(sample, W),
            guards=summary and rules.passed(self.patients, models),
            **matrices,
        )
        warnings = []
        if influential.any() and not self.hides_residuals(influential):
            whose = "patient" if sample.cluster is None else "cluster"
            warnings.append(reason(f"influential_{whose}"))
        return Cleared(answer, warnings, rules.fewest_behind(self.patients, models))

    def _profile(self, tilt: Tilt) -> Matrix:
        """The tilted covariates' means, before and after tilting."""
        study, weights = self.sample.study, np.stack([self.sample.shares, tilt.weights[0]])
        variables = self.source.models["tilting"].variables
        means = [
            seen_means(self.sample.unfilled(study.profile([one]))[1:], weights) for one in variables
        ]
        return Matrix(study.profile(variables).names, np.hstack([np.ones((2, 1)), *means]))
