"""Which of the disclosure rules a request and a reply must pass, and the refusal if one fails.

First the target's means; then how objections become a refusal; then a source's gate. `rules.py`
has the rules themselves.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from flower_tfl.estimation.estimability import (
    absent_levels,
    ends_early,
    nothing_to_fit,
    too_few_clusters,
)
from flower_tfl.estimation.samples.designs import Designs, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit, Tilt
from flower_tfl.estimation.source_fit import SourceFit
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.basis import Basis
from flower_tfl.privacy import patients as outliers
from flower_tfl.privacy import rules
from flower_tfl.privacy.patients import Caps, Patients, caps_that_work
from flower_tfl.privacy.rules import Rules, blaming_the_weight, weight_cap
from flower_tfl.protocol.reasons import Reason, Refusal, Remedies, reason, together, without_repeats
from flower_tfl.study.analysis import columns_behind
from flower_tfl.study.design import Model, Role
from flower_tfl.study.formula import Factor
from flower_tfl.study.site_file import PolicyTable

# Which rules the target's means R must pass.


def objections(patients: Patients, model: Model, t: Basis | None) -> list[Reason]:
    """Only the sums of the tilting columns t leave the target, so nothing else can stop it."""
    if t is None:
        return []
    too_few = rules.size_objections(patients.sample.rows, t.rank, patients.policy)
    to_sums = objections_to_sums(patients, model, t)
    return too_few + blaming_the_weight(to_sums, patients, partial(objections_to_sums, model=model))


def objections_to_sums(
    patients: Patients, model: Model | None = None, t: Basis | None = None
) -> list[Reason]:
    """Why the sums of a model's columns may not leave; by default, of the tilting columns."""
    sample = patients.sample
    reasons = [] if sample.weight is None else rules.weight_objections(patients, sample.shares)
    return reasons + rules.column_objections(patients, [(model or sample.analysis.tilting, t)])


def needs_continuous_weights(patients: Patients, t: Basis | None) -> bool:
    """Whether replicates of R under whole-number weights would give away a small sum."""
    analysis = patients.sample.analysis
    if t is None or not analysis.sends_replicates:
        return False
    return rules.has_small_sums(patients, analysis.tilting, t)


# From the rules' objections to a refusal, with what would mend it at this site.


def refuse_if_any(
    objections: list[Reason], patients: Patients | None = None, rules: Rules = objections_to_sums
) -> None:
    """Raise one Refusal with all the objections, if there are any. `rules` gave them."""
    if objections:
        raise refusal_for(together(objections), patients, rules)


def refusal_for(
    why: Reason, patients: Patients | None, rules: Rules = objections_to_sums
) -> Refusal:
    """A refusal, with the caps or the shorter horizon that would mend it at this site."""
    if patients is None:
        return Refusal(why)
    sample = patients.sample
    caps = Caps()
    followed_to = None
    for cause in why.each:
        if cause.code == "dominance":
            caps = _caps_for(cause, patients, rules)
        if cause.code == "beyond_follow_up":
            times = sample.columns[str(sample.study.time)]
            ended_arms = np.flatnonzero(ends_early(sample))
            followed_to = min(times[sample.arm == arm].max().item() for arm in ended_arms)
    return Refusal(why, remedies=Remedies(caps, followed_to))


def _caps_for(why: Reason, patients: Patients, rules: Rules) -> Caps:
    sample = patients.sample
    study = sample.study
    columns = columns_behind(why.names, study)
    if study.outcome in why.names and study.time is None:
        columns.insert(0, study.outcome)
    amounts = [name for name in columns if not is_categorical(sample, Factor(name))]
    caps = caps_that_work(patients, amounts, [sample.analysis.structural, sample.analysis.tilting])
    if study.sample_weights in why.names and (cap := weight_cap(patients, rules)):
        caps[str(study.sample_weights)] = 0.0, cap
    return caps


# Which rules a source must pass, before it fits and after.


@dataclass(frozen=True, eq=False)
class ReplyGate:
    """The rules, in the order in which a source that fits the GLMs meets them."""

    source: Designs
    policy: PolicyTable

    is_trimmed: ClassVar[bool] = False
    """Whether rows may have been set aside, and levels merged, before the rules saw them."""

    @property
    def sample(self) -> Sample:
        return self.source.sample

    @cached_property
    def patients(self) -> Patients:
        return Patients(self.sample, self.policy)

    @cached_property
    def sent(self) -> dict[str, rules.Released]:
        """The designs whose sums may leave, by role. P_m holds those of the structural columns."""
        models = self.source.models
        bases = self.source.bases
        sent: dict[str, rules.Released] = {
            "structural": (models["structural"], bases["structural"])
        }
        if self.sample.study.needs_outcome_models and self.policy.share_outcome_model:
            sent["outcome"] = models["outcome"], bases["outcome"]
        if "tilting" in models:
            sent["tilting"] = models["tilting"], bases["tilting"]
            sent["profile"] = self.profile, None
        return sent

    @property
    def released(self) -> list[rules.Released]:
        """What any answer holds. A source can still answer without ψ_m."""
        return [design for role, design in self.sent.items() if role != "outcome"]

    @property
    def profile(self) -> Model:
        """The tilted covariates as they are."""
        profile = self.sample.study.profile(self.sample.analysis.tilting.variables)
        return profile.without(self.source.left_out)

    def check_data(self, R: Floats | None) -> None:
        """Raises Refusal, with every reason that can be known before fitting."""
        objections = self.objections_to_data() + self.objections()
        if objections and objections[0].code != "too_few_rows" and R is not None:
            objections += self.unmatchable(R[0])  # tilting would find them next time
        refuse_if_any(objections, self.patients, self.objections_to_sums)

    def unmatchable(self, means: Floats) -> list[Reason]:
        """The target's levels that no weighting of this site's rows can give."""
        return absent_levels(self.source, means)

    def objections_to_data(self) -> list[Reason]:
        """Why there is nothing to fit, the gravest first."""
        sample = self.sample
        too_few = rules.size_objections(sample.rows, self.source.width, self.policy)
        return too_few + nothing_to_fit(sample) + too_few_clusters(sample)

    def objections(self) -> list[Reason]:
        reasons = self._objections(self.patients, self.released)
        return blaming_the_weight(reasons, self.patients, self.objections_to_sums)

    def objections_to_sums(self, patients: Patients) -> list[Reason]:
        """For some of the site's patients, or for all of them under other weights."""
        return self._objections(patients, [(model, None) for model, _ in self.released])

    def _objections(self, patients: Patients, released: list[rules.Released]) -> list[Reason]:
        structural = self.source.models["structural"]
        reasons = [
            *rules.outcome_objections(patients),
            *rules.column_objections(patients, released),
            reason("small_arm_or_outcome", *rules.thin_outcomes(patients, structural)),
        ]
        reasons = without_repeats(reasons)
        if patients.sample.weight is not None:
            reasons += rules.weight_objections(patients, patients.sample.shares)
        # Too few patients in a cell are too few events there too.
        if any(why.code.startswith("small_") for why in reasons):
            return reasons
        if slopes := rules.thin_events(patients, structural):
            reasons.append(reason("few_slope_events", *slopes))
        return reasons

    def check_weights(self, fit: SourceFit[SiteFit]) -> None:
        """Raises Refusal if ρ, W or the sample weights leave too few patients behind a sum."""
        tilt = fit.tilt
        if tilt and not self.allows(tilt)[0]:
            raise Refusal(reason("low_effective_n"))
        if tilt and not tilt.weights.all():
            # Where the target lacks a level, the patients who count are those who remain.
            refuse_if_any(self.objections_to_sums(self.patients.only(tilt.weights[0] > 0)))
        if not self.sample.analysis.is_weighted:
            return
        for site_fit in fit.fits.values():
            c_rho = site_fit.c_rho[0]
            c_rho_W = c_rho * site_fit.follow_up.W[0] if site_fit.follow_up else c_rho
            for weights in (c_rho_W, site_fit.psi.equations.weights[0]):
                refuse_if_any(rules.weight_objections(self.patients, weights))

    def withholds_coefficients(self, tilt: Tilt | None) -> Reason | None:
        """Why ψ_m may not leave, if it is asked for. The source still answers without it."""
        if tilt is None or not self.sample.study.needs_outcome_models:
            return None
        if not self.policy.share_outcome_model:
            return reason("outcome_model_policy")
        model = self.source.models["outcome"]

        def to_columns(patients: Patients) -> list[Reason]:
            return rules.column_objections(patients, [(model, None)])

        # Where the target lacks a level, the patients who remain must pass too.
        groups = [self.patients]
        if not tilt.weights[0].all():
            groups.insert(0, self.patients.only(tilt.weights[0] > 0))
        reasons = [why for group in groups for why in to_columns(group)]
        as_fitted = [(model, self.source.bases["outcome"])]
        reasons += rules.column_objections(self.patients, as_fitted, self.weights_of_psi(tilt))
        slopes = [
            name
            for group in groups
            for name in rules.thin_events(group, model) + rules.thin_outcomes(group, model)
        ]
        if slopes:
            reasons.append(reason("few_slope_events", *slopes))
        reasons = blaming_the_weight(reasons, self.patients, to_columns)

        # The caution names the first objection of each kind.
        to_cells = [why for why in reasons if why.code != "dominance"]
        to_dominance = [why for why in reasons if why.code == "dominance"]
        cautions = []
        if to_cells:
            cautions.append(reason("outcome_model_cells", *to_cells[0].names))
        if to_dominance:
            cautions.append(reason("outcome_model_dominance", *to_dominance[0].names))
        return together(cautions) if cautions else None

    def weights_of_psi(self, tilt: Tilt) -> Floats | None:
        """c ρ, by which the outcome model is fitted."""
        return np.asarray(tilt.weights[0])

    def needs_continuous_weights(self, fit: SourceFit[SiteFit]) -> bool:
        """Whether replicates under whole-number weights would give away a small sum.

        Those of P_m, and of ψ_m, hold sums of those models' columns and of the outcome.
        """
        roles: list[Role] = ["structural", "outcome"] if fit.outcome_model else ["structural"]
        models = self.source.models
        for role in roles:
            if rules.has_small_sums(self.patients, models[role], self.source.bases[role]):
                return True
        remaining = self.patients
        if fit.tilt and not fit.tilt.weights.all():
            remaining = self.patients.only(fit.tilt.weights[0] > 0)
            for role in roles:
                basis = remaining.sample.basis(models[role])
                if rules.has_small_sums(remaining, models[role], basis):
                    return True
        return any(rules.has_small_outcome_sums(remaining, models[role]) for role in roles)

    def allows(self, tilt: Tilt) -> Mask:
        """(b,): the replicates whose weight is spread over enough patients."""
        effective_n = tilt.effective_n
        if self.patients.cluster is not None:
            c, c_rho = map(self.patients.summed, (tilt.alpha.equations.weights, tilt.weights))
            effective_n = c.shape[1] / (c_rho**2 / np.where(c > 0, c, 1)).sum(axis=1)
        return effective_n >= self.policy.min_effective_n

    def allows_with(self, tilt: Tilt, W: Floats | None) -> Mask:
        """(b,): the tilts that `check_weights` would pass, with this W."""
        if not self.sample.analysis.is_weighted:
            return self.allows(tilt)
        weights = tilt.weights if W is None else tilt.weights * W
        return self.allows(tilt) & [not rules.weight_objections(self.patients, w) for w in weights]

    def concentrated(self, weights: Floats) -> Mask:
        """(m,): the rows of any structural cell whose weighted mean rests on too few patients."""
        is_concentrated = np.zeros(len(weights), dtype=bool)
        for table in self.source.cell_tables:
            for cell in np.flatnonzero(np.bincount(table.cell, weights)):
                rows = table.cell == cell
                if self.patients.effective(weights * rows) < self.policy.min_cell:
                    is_concentrated |= rows
        return is_concentrated

    def withholds_untilted(self) -> bool:
        """Whether P_m goes only with ρ: twice would be as many sums as a tiny cell has patients."""
        if self.policy.min_cell <= 1 or "tilting" not in self.source.models:
            return False
        by_table = (self.patients.per_cell(table) for table in self.source.cell_tables)
        return any(((sizes > 0) & (sizes < rules.TINY_CELL)).any() for sizes in by_table)

    def influential(self, influences: Sequence[Floats]) -> Mask:
        """(m,): the rows of any patient whom a covariance, or replicates, would show."""
        stands_out = np.zeros(len(self.sample.shares), dtype=bool)
        for influence in influences:
            stands_out |= outliers.influential(self.patients, influence)
        return stands_out


class PartialGate(ReplyGate):
    """The same rules for a source that has been trimmed, and that fits the ridge models."""

    is_trimmed = True

    def objections_to_data(self) -> list[Reason]:
        """Only what leaves counts: π and W never do, and their priors bear any number of terms."""
        width = max(basis.rank for _, basis in self.sent.values() if basis)
        too_few = rules.size_objections(self.sample.rows, width, self.policy)
        return too_few + too_few_clusters(self.sample)

    def unmatchable(self, means: Floats) -> list[Reason]:
        """None: a penalised tilt comes as near as it can."""
        return []

    def weights_of_psi(self, tilt: Tilt) -> Floats | None:
        """None: a ridge outcome model is not weighted by ρ."""
        return None
