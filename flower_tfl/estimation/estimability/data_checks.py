"""Whether a site's data can bear the method at all."""

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.follow_up import FollowUp
from flower_tfl.estimation.propensity import Propensity
from flower_tfl.estimation.samples.cells import crosstab, crosstabs
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.equations import SATURATED
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.design import Model
from flower_tfl.study.formula import number_text

LEAST_CLUSTERS = 5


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


def too_few_clusters(sample: Sample) -> list[Reason]:
    if sample.clusters is None or sample.clusters >= LEAST_CLUSTERS:
        return []
    return [reason("few_clusters", str(sample.study.bootstrap.cluster))]


def leading_terms(model: Model, standardised: Floats) -> list[str]:
    """The columns with the largest of some coefficients in standard units, intercept aside."""
    sizes = np.abs(standardised[1:])
    order = np.argsort(-sizes, kind="stable")[:5]
    return [model.names[1 + index] for index in order if sizes[index] >= sizes.max() / 2]


def vet_propensity(site: Designs, propensity: Propensity) -> tuple[Reason, ...]:
    """The cautions on π in the full data. Raises Refusal if the arms cannot be compared."""
    if site.sample.analysis.is_penalised:
        return _separated_under_ridge(site, propensity)
    names = []
    for fit in (one for one in propensity.gamma if not one.solution.regular[0]):
        names += (culprits := leading_terms(site.models["propensity"], fit.standardised))
        assert fit.equations.response is not None
        certain = np.abs(fit.fitted[0] - fit.equations.response) < SATURATED
        # A few ties on the dividing line do not make the arms comparable.
        if np.average(certain, weights=fit.equations.weights[0]) > 0.9:
            raise Refusal(reason("propensity_separation", *culprits))
        if not fit.solved[0]:
            raise Refusal(reason("model_failed", "propensity"))
    return (reason("partial_separation", *names),) * bool(names)


def _separated_under_ridge(site: Designs, propensity: Propensity) -> tuple[Reason, ...]:
    """A ridge fit is always finite, so see whether it tells nearly all of two arms apart."""
    sample, names = site.sample, list[str]()
    for fit in propensity.gamma:
        treated, rows = fit.equations.response, sample.counts * (fit.equations.weights[0] > 0)
        assert treated is not None
        sizes = np.array([rows @ treated, rows @ (1 - treated)])
        if sizes.min() >= 5 * fit.equations.basis.rank:  # with fewer, that can be chance
            wrong = rows * (np.abs(fit.residuals[0]) > 0.5)
            if (np.array([wrong @ treated, wrong @ (1 - treated)]) < 0.03 * sizes).all():
                names += leading_terms(site.models["propensity"], fit.standardised)
    return (reason("partial_separation", *names),) if names else ()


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
    return int(site.sample.counts @ (propensity.unclipped[0] < site.sample.study.clip))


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
        if (empty := np.bincount(table.cell, sample.shares, len(table.counts)) == 0).any():
            levels = table.levels(int(empty.argmax()))
            where = " and ".join(f"{column} = {level}" for column, level in levels.items())
            many = any(len(study.levels_of(column)) > 2 for column in levels)
            way = "Merge that level with another under [codes], or leave" if many else "Leave"
            who = "treated patients" if study.population == "treated" else "patients"
            raise InputError(
                f"the target has no {who} with {where}, so it has no effect there. {way} the "
                "column out of 'modifiers'."
            )
    raise InputError(
        f"in the structural model, {quoted(model.names[index] for index in redundant)} is "
        "constant or collinear (a combination of other terms) in the target's data. Take it out "
        "of 'modifiers' or 'models.structural'."
    )
