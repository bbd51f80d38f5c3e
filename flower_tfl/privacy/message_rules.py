"""Which rules a request and a reply must pass, and the refusal if one does not."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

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
    found = objections_to_sums(patients, model, t)
    return too_few + blaming_the_weight(found, patients, partial(objections_to_sums, model=model))


def objections_to_sums(
    patients: Patients, model: Model | None = None, t: Basis | None = None
) -> list[Reason]:
    sample = patients.sample
    found = [] if sample.weight is None else rules.weight_objections(patients, sample.shares)
    return found + rules.column_objections(patients, [(model or sample.analysis.tilting, t)])


def needs_continuous_weights(patients: Patients, t: Basis | None) -> bool:
    analysis = patients.sample.analysis
    if t is None or not analysis.sends_replicates:
        return False
    return rules.has_small_sums(patients, analysis.tilting, t)


# From the rules' objections to a refusal, with what would mend it at this site.


def refuse_if_any(
    objections: list[Reason], patients: Patients | None = None, rules: Rules = objections_to_sums
) -> None:
    """With all of them at once. `rules` are those that gave them."""
    if objections:
        raise refusal_for(together(objections), patients, rules)


def refusal_for(
    why: Reason, patients: Patients | None, rules: Rules = objections_to_sums
) -> Refusal:
    if patients is None:
        return Refusal(why)
    sample, caps, followed_to = patients.sample, Caps(), None
    for one in why.each:
        if one.code == "dominance":
            caps = _caps_for(one, patients, rules)
        if one.code == "beyond_follow_up":
            times, ended = sample.columns[str(sample.study.time)], ends_early(sample)
            followed_to = min(
                times[sample.arm == arm].max().item() for arm in np.flatnonzero(ended)
            )
    return Refusal(why, remedies=Remedies(caps, followed_to))


def _caps_for(why: Reason, patients: Patients, rules: Rules) -> Caps:
    sample, study = patients.sample, patients.sample.study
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
    def sent(self) -> dict[str, rules.Released]:
        """By role. P_m holds sums of the structural columns, and the profile of the tilted ones."""
        models, bases, roles = self.source.models, self.source.bases, list[Role](["structural"])
        if self.sample.study.needs_outcome_models and self.policy.share_outcome_model:
            roles.append("outcome")
        found: dict[str, rules.Released] = {role: (models[role], bases[role]) for role in roles}
        if "tilting" in models:
            found["tilting"] = models["tilting"], bases["tilting"]
            found["profile"] = self.profile, None
        return found

    @property
    def released(self) -> list[rules.Released]:
        """What any answer holds. A source can still answer without ψ_m."""
        return [one for role, one in self.sent.items() if role != "outcome"]

    @property
    def profile(self) -> Model:
        """The tilted covariates as they are."""
        whole = self.sample.study.profile(self.sample.analysis.tilting.variables)
        return whole.without(self.source.left_out)

    def check_data(self, R: Floats | None) -> None:
        """Raises Refusal, with every reason that can be known before fitting."""
        objections = self.objections_to_data() + self.objections()
        is_exact = not self.sample.analysis.is_penalised
        if objections and objections[0].code != "too_few_rows" and R is not None and is_exact:
            objections += absent_levels(self.source, R[0])  # tilting would find them next time
        refuse_if_any(objections, self.patients, self.objections_to_sums)

    def objections_to_data(self) -> list[Reason]:
        """Whether there is anything to fit. The gravest come first."""
        sample, width, found = self.sample, self.source.width, too_few_clusters(self.sample)
        if sample.analysis.is_penalised:  # π and W never leave, and their priors bear any number
            width = max(basis.rank for _, basis in self.sent.values() if basis)
        else:
            found = nothing_to_fit(sample) + found
        return rules.size_objections(sample.rows, width, self.policy) + found

    def objections(self) -> list[Reason]:
        found = self._objections(self.patients, self.released)
        return blaming_the_weight(found, self.patients, self.objections_to_sums)

    def objections_to_sums(self, patients: Patients) -> list[Reason]:
        """For some of the site's patients, or for all of them under other weights."""
        return self._objections(patients, [(model, None) for model, _ in self.released])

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

    def check_weights(self, fit: SourceFit[SiteFit]) -> None:
        """Raises Refusal if ρ, W or the sample weights leave too few patients behind a sum."""
        if (tilt := fit.tilt) and not self.allows(tilt)[0]:
            raise Refusal(reason("low_effective_n"))
        if tilt and not tilt.weights.all():
            # Where the target lacks a level, the patients who count are those who remain.
            refuse_if_any(self.objections_to_sums(self.patients.only(tilt.weights[0] > 0)))
        for one in fit.fits.values() if self.sample.analysis.is_weighted else ():
            c_rho_W = one.c_rho[0] * one.follow_up.W[0] if one.follow_up else one.c_rho[0]
            for weights in (c_rho_W, one.psi.equations.weights[0]):
                refuse_if_any(rules.weight_objections(self.patients, weights))

    def withholds_coefficients(self, tilt: Tilt | None) -> Reason | None:
        """Why ψ_m may not leave, if it is asked for. The source still answers without it."""
        if tilt is None or not self.sample.study.needs_outcome_models:
            return None
        if not self.policy.share_outcome_model:
            return reason("outcome_model_policy")
        model, weights = self.source.models["outcome"], tilt.weights[0]
        groups = [*([] if weights.all() else [self.patients.only(weights > 0)]), self.patients]
        found = [one for group in groups for one in rules.column_objections(group, [(model, None)])]
        found += rules.column_objections(
            self.patients,
            [(model, self.source.bases["outcome"])],
            None if self.sample.analysis.is_penalised else weights,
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

    def needs_continuous_weights(self, fit: SourceFit[SiteFit]) -> bool:
        """Replicates of P_m, and of ψ_m, hold sums of those models' columns and of the outcome."""
        roles: list[Role] = ["structural", "outcome"] if fit.outcome_model else ["structural"]
        models, bases, tilt = self.source.models, self.source.bases, fit.tilt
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

    def allows_with(self, tilt: Tilt, W: Floats | None) -> Mask:
        """(b,): the tilts that `check_weights` would pass, with this W."""
        if not self.sample.analysis.is_weighted:
            return self.allows(tilt)
        weights = tilt.weights if W is None else tilt.weights * W
        return self.allows(tilt) & [not rules.weight_objections(self.patients, w) for w in weights]

    def concentrated(self, weights: Floats) -> Mask:
        """(m,): the rows of any structural cell whose weighted mean rests on too few patients."""
        found = np.zeros(len(weights), dtype=bool)
        for table in self.source.cell_tables:
            for cell in np.flatnonzero(np.bincount(table.cell, weights)):
                rows = table.cell == cell
                found |= rows & (self.patients.effective(weights * rows) < self.policy.min_cell)
        return found

    def withholds_untilted(self) -> bool:
        """Whether P_m goes only with ρ: twice would be as many sums as a tiny cell has patients."""
        if self.policy.min_cell <= 1 or "tilting" not in self.source.models:
            return False
        sizes = (self.patients.per_cell(table) for table in self.source.cell_tables)
        return any(((one > 0) & (one < rules.TINY_CELL)).any() for one in sizes)

    def influential(self, influences: Sequence[Floats]) -> Mask:
        """(m,): the rows of any patient whom a covariance, or replicates, would show."""
        found = [outliers.influential(self.patients, one) for one in influences]
        return reduce(np.logical_or, found, np.zeros(len(self.sample.shares), dtype=bool))
