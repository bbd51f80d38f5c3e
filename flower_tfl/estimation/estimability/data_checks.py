"""Whether a site's data can bear the method at all."""

import numpy as np

from flower_tfl.data.checks.code_lines import toml_key
from flower_tfl.data.table import Table
from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.follow_up import FollowUp
from flower_tfl.estimation.propensity import Propensity
from flower_tfl.estimation.samples.cells import crosstab, crosstabs, is_categorical
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.identification import SATURATED
from flower_tfl.privacy import rules
from flower_tfl.privacy.heavy_weights import Rules, weight_cap
from flower_tfl.privacy.outliers import Caps, caps_that_work
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.request_rules import objections_to_sums
from flower_tfl.protocol.reasons import Reason, Refusal, reason, together
from flower_tfl.results.report.advice import columns_behind, explain
from flower_tfl.study.design import Model
from flower_tfl.study.factors import Factor, number_text
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable

LEAST_CLUSTERS = 5


def data_objections(source: Designs, table: Table, policy: PolicyTable) -> list[Reason]:
    """Gravest first."""
    too_few = rules.size_objections(table.rows, source.width, policy)
    return too_few + nothing_to_fit(source.sample) + too_few_clusters(table, source.sample.study)


def nothing_to_fit(sample: Sample) -> list[Reason]:
    study, found = sample.study, []
    arms = crosstab(sample, [study.treatment])
    seen = sample.shares * (sample.outcomes.known | (study.horizon is not None)) > 0
    if absent := arms.names(np.bincount(arms.cell, seen, len(arms.counts)) == 0):
        found.append(
            reason("one_arm", study.treatment)
            if len(arms.counts) == 2
            else reason("absent_arm", *absent)
        )
    if ended := arms.names(ends_early(sample)):
        found.append(
            reason("beyond_follow_up", *ended, f"horizon = {number_text(study.horizon or 0)}")
        )
    elif not sample.outcome_sd(sample.outcomes.known * 1.0):
        found.append(reason("constant_outcome", study.outcome))
    return found


def ends_early(sample: Sample) -> Mask:
    """(arms,): where nobody is followed to the horizon, and K has reached 0."""
    study, found = sample.study, np.zeros(len(sample.analysis.arms), dtype=bool)
    for arm in range(len(found)) if study.horizon is not None else ():
        time = np.where(
            (sample.arm == arm) & (sample.shares > 0), sample.columns[str(study.time)], -1
        )
        found[arm] = time.max() >= 0 and not sample.outcomes.known[time == time.max()].all()
    return found


def too_few_clusters(table: Table, study: Study) -> list[Reason]:
    too_few = table.clusters is not None and table.clusters < LEAST_CLUSTERS
    return [reason("few_clusters", str(study.bootstrap.cluster))] * too_few


def refuse_if_any(
    objections: list[Reason], patients: Patients | None = None, rules: Rules = objections_to_sums
) -> None:
    """With all of them at once. `rules` are those that gave them."""
    if objections:
        why = together(objections)
        raise Refusal(why, with_local_advice(why, patients, rules) if patients else "")


def with_local_advice(why: Reason, patients: Patients, rules: Rules = objections_to_sums) -> str:
    """For the site's own eyes, since it can hold a bound that is near a patient's value."""
    study, local, caps = patients.sample.study, [], Caps()
    for one in why.each:
        if one.code == "dominance":
            caps |= _caps_for(one, patients, rules)
        if one.code == "beyond_follow_up":
            sample = patients.sample
            times, ended = sample.columns[str(study.time)], np.flatnonzero(ends_early(sample))
            longest = number_text(min(float(times[sample.arm == arm].max()) for arm in ended))
            local.append(f"Here every arm is followed up to {study.time} = {longest}.")
    if caps:
        lines = (f"{toml_key(name)} = [{', '.join(map(number_text, caps[name]))}]" for name in caps)
        local.append(f"Here this would do, under [caps]: {'; '.join(lines)}.")
    return " ".join([explain(why, study), *local])


def _caps_for(why: Reason, patients: Patients, rules: Rules) -> Caps:
    sample, study = patients.sample, patients.sample.study
    columns = columns_behind(why, study)
    if study.outcome in why.names and study.time is None:
        columns.insert(0, study.outcome)
    amounts = [name for name in columns if not is_categorical(sample, Factor(name))]
    caps = caps_that_work(patients, amounts, [sample.analysis.structural, sample.analysis.tilting])
    if study.sample_weights in why.names and (cap := weight_cap(patients, rules)):
        caps[str(study.sample_weights)] = 0.0, cap
    return caps


def leading_terms(model: Model, standardised: Floats) -> list[str]:
    """The columns with the largest of some coefficients in standard units, intercept aside."""
    sizes = np.abs(standardised[1:])
    order = np.argsort(-sizes, kind="stable")[:5]
    return [model.names[1 + index] for index in order if sizes[index] >= sizes.max() / 2]


def vet_propensity(site: Designs, propensity: Propensity) -> tuple[Reason, ...]:
    """The cautions on π in the full data. Raises Refusal if the arms cannot be compared."""
    names = []
    for fit in (one for one in propensity.gamma if not one.solution.regular[0]):
        names += (culprits := leading_terms(site.models["propensity"], fit.standardised))
        assert fit.equations.response is not None
        certain = np.abs(fit.fitted.values()[0] - fit.equations.response) < SATURATED
        # A few ties on the dividing line do not make the arms comparable.
        if np.average(certain, weights=fit.equations.weights[0]) > 0.9:
            raise Refusal(reason("propensity_separation", *culprits))
        if not fit.solved[0]:
            raise Refusal(reason("model_failed", "propensity"))
    return (reason("partial_separation", *names),) * bool(names)


def tallies(
    sample: Sample, follow_up: FollowUp | None, with_outcomes: bool = True
) -> dict[str, Mask]:
    """The rows that a report counts. `tally_name` says what each key means."""
    gaps = {name: np.isnan(sample.columns[name]) for name in sample.study.may_lack}
    found = {f"missing:{name}": rows for name, rows in gaps.items() if rows.any()}
    if not with_outcomes or (kind := sample.analysis.follow_up) not in ("seen", "censoring"):
        return found
    unseen = ~sample.outcomes.known
    bounded = follow_up.bounded if follow_up else np.zeros_like(unseen)
    return {"unseen" if kind == "seen" else "censored": unseen, "bounded": bounded} | found


def clipped_rows(site: Designs, propensity: Propensity) -> int:
    return int(site.sample.counts @ (propensity.unclipped.values()[0] < site.sample.study.clip))


def propensity_scores(site: Designs, propensity: Propensity) -> Floats:
    """(arms, m): each row's probability of each arm, in the full data."""
    return np.vstack([propensity.of_arm(arm) for arm in range(len(site.sample.analysis.arms))])


def check_structural(structural: Structural) -> None:
    """β is defined only if the target's patients, in whichever arm, differ in every term."""
    sample, study, model = (
        structural.sample,
        structural.sample.study,
        structural.sample.analysis.structural,
    )
    if not len(redundant := structural.eta.redundant):
        return
    terms = tuple(tuple(f for f in term if f.column != study.treatment) for term in model.terms)
    for _, table in crosstabs(sample, terms):
        if (empty := table.counts == 0).any():
            levels = table.levels(int(empty.argmax()))
            where = " and ".join(f"{column} = {level}" for column, level in levels.items())
            many = any(len(study.levels_of(column)) > 2 for column in levels)
            way = "Merge that level with another, or leave" if many else "Leave"
            raise InputError(
                f"the target has no patients with {where}, so it has no effect there. {way} the "
                "column out of 'modifiers'."
            )
    raise InputError(
        f"in the structural model, {quoted(model.names[index] for index in redundant)} is "
        "constant or redundant (a combination of other terms) in the target's data. Take it out "
        "of 'modifiers' or 'models.structural'."
    )
