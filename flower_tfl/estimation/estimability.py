"""Whether a site's data determine what is asked of them, and which terms are to blame if not.

First the data as a whole, and π; then tilting; then whether ψ_m predicts for other sites' rows.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.samples.designs import Designs, crosstab, crosstabs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import FollowUp, Propensity, SiteFit, Tilt
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows, masked
from flower_tfl.numerics.chunked import chunks_of, made_like
from flower_tfl.numerics.equations import NEGLIGIBLE, SATURATED, determined
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.design import Model
from flower_tfl.study.formula import number_text

# Whether a site's data can bear the method at all.


LEAST_CLUSTERS = 5
"""With fewer, a variance over clusters means next to nothing."""


def nothing_to_fit(sample: Sample) -> list[Reason]:
    """Why the arms cannot be compared: one is absent or ends early, or the outcome is constant."""
    study = sample.study
    arms = crosstab(sample, [study.treatment])
    reasons = []
    is_seen = sample.shares * (sample.outcomes.known | (study.horizon is not None)) > 0
    absent = arms.names(np.bincount(arms.cell, is_seen, len(arms.counts)) == 0)
    if absent and len(arms.counts) == 2:
        reasons.append(reason("one_arm", study.treatment))
    elif absent:
        reasons.append(reason("absent_arm", *absent))
    ended = arms.names(ends_early(sample))
    if ended:
        horizon = f"horizon = {number_text(study.horizon or 0)}"
        reasons.append(reason("beyond_follow_up", *ended, horizon))
    elif not sample.outcome_sd(sample.outcomes.known * 1.0):
        reasons.append(reason("constant_outcome", study.outcome))
    return reasons


def ends_early(sample: Sample) -> Mask:
    """(arms,): where nobody is followed to the horizon, and K has reached 0."""
    has_ended = np.zeros(len(sample.analysis.arms), dtype=bool)
    if sample.study.horizon is None:
        return has_ended
    for arm in range(len(has_ended)):
        in_arm = (sample.arm == arm) & (sample.shares > 0)
        time = np.where(in_arm, sample.columns[str(sample.study.time)], -1)
        last = time.max()
        has_ended[arm] = last >= 0 and not sample.outcomes.known[time == last].all()
    return has_ended


def too_few_clusters(sample: Sample) -> list[Reason]:
    if sample.clusters is None or sample.clusters >= LEAST_CLUSTERS:
        return []
    return [reason("few_clusters", str(sample.study.bootstrap.cluster))]


def leading_terms(model: Model, standardised: Floats) -> list[str]:
    """The columns with the largest of some coefficients in standard units, intercept aside."""
    sizes = np.abs(standardised[1:])
    order = np.argsort(-sizes, kind="stable")[:5]
    return [model.names[1 + index] for index in order if sizes[index] >= sizes.max() / 2]


VetPropensity = Callable[[Designs, Propensity], tuple[Reason, ...]]


def vet_propensity(site: Designs, propensity: Propensity) -> tuple[Reason, ...]:
    """The cautions on a GLM's π. Raises Refusal if the arms cannot be compared."""
    names = []
    for fit in propensity.gamma:
        if fit.solution.regular[0]:
            continue
        separating = leading_terms(site.models["propensity"], fit.standardised)
        assert fit.equations.response is not None
        certain = np.abs(fit.fitted[0] - fit.equations.response) < SATURATED
        # A few ties on the dividing line do not make the arms comparable.
        if np.average(certain, weights=fit.equations.weights[0]) > 0.9:
            raise Refusal(reason("propensity_separation", *separating))
        if not fit.solved[0]:
            raise Refusal(reason("model_failed", "propensity"))
        names += separating
    return (reason("partial_separation", *names),) if names else ()


def vet_ridge_propensity(site: Designs, propensity: Propensity) -> tuple[Reason, ...]:
    """The same for a ridge fit, which is always finite: does it tell two arms all but apart?"""
    names: list[str] = []
    for fit in propensity.gamma:
        treated = fit.equations.response
        rows = site.sample.counts * (fit.equations.weights[0] > 0)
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
    counted = {}
    kind = sample.analysis.follow_up
    if with_outcomes and kind in ("seen", "censoring"):
        unknown = ~sample.outcomes.known
        counted["unseen" if kind == "seen" else "censored"] = unknown
        counted["bounded"] = follow_up.bounded if follow_up else np.zeros_like(unknown)
    for name in sample.study.may_lack:
        is_missing = np.isnan(sample.columns[name])
        if is_missing.any():
            counted[f"missing:{name}"] = is_missing
    return counted


def clipped_rows(site: Designs, propensity: Propensity) -> int:
    return int(site.sample.counts @ (propensity.unclipped[0] < site.sample.study.clip))


def propensity_scores(site: Designs, propensity: Propensity) -> Floats:
    """(arms, m): each row's probability of each arm, in the full data."""
    return np.vstack([propensity.of_arm(arm) for arm in range(len(site.sample.analysis.arms))])


def check_structural(structural: Structural) -> None:
    """β is defined only if the target's patients, in whichever arm, differ in every term."""
    sample = structural.sample
    study = sample.study
    model = sample.analysis.structural
    redundant = structural.eta.redundant
    if not len(redundant):
        return
    terms = tuple(tuple(f for f in term if f.column != study.treatment) for term in model.terms)
    for _, table in crosstabs(sample, terms):
        empty = np.bincount(table.cell, sample.shares, len(table.counts)) == 0
        if empty.any():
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


# Which terms keep a source from being tilted to the target.


def blame(source: Designs, tilt: Tilt, means: Floats) -> Counter[str]:
    """How often each term kept a replicate from being matched."""
    sample = source.sample
    model = source.models["tilting"]
    basis = source.bases["tilting"]
    weights = tilt.alpha.equations.weights
    blamed = Counter[str]()
    failed = np.flatnonzero(~tilt.alpha.solved & finite_rows(means))
    if not len(failed):
        return blamed
    names, combinations = _with_reference_levels(sample, model)
    values = combinations @ sample.chunked_if_long.design(model)
    slack = 1e-9 * np.abs(_ranges(values, sample.counts > 0)).max(axis=0)
    slack[slack == 0] = 1e-14
    for replicate in failed:
        low, high = _ranges(values, weights[replicate] > 0)
        wanted = combinations @ means[replicate]
        outside = (wanted < low - slack) | (wanted > high + slack)
        if outside.any():
            blamed.update(names[index] for index in np.flatnonzero(outside))
            continue
        gap = basis.unexplained(means[replicate])
        direction = basis.rotation @ tilt.alpha.theta[replicate]
        blamed.update(leading_terms(model, gap if np.abs(gap).max() >= 1e-7 else direction))
    return blamed


def absent_levels(source: Designs, means: Floats) -> list[Reason]:
    """Columns that are 0 for all of a source's patients, or 1 for all, and not at the target."""
    sample = source.sample
    model = source.models["tilting"]
    names, combinations = _with_reference_levels(sample, model)
    low, high = _ranges(combinations @ sample.chunked_if_long.design(model), sample.counts > 0)
    absent = (low == high) & np.isin(low, (0, 1)) & (np.abs(combinations @ means - low) > 1e-9)
    levels = [names[index] for index in np.flatnonzero(absent)]
    return [reason("no_overlap", *levels)] if levels else []


def _ranges(values: Floats, drawn: Mask) -> tuple[Floats, Floats]:
    """The least and the greatest of each of the values (q, m), among some rows."""
    low = np.full(len(values), np.inf)
    high = np.full(len(values), -np.inf)
    for rows in chunks_of(values):
        part = values[:, rows][:, drawn[rows]]
        low = np.minimum(low, part.min(axis=1, initial=np.inf))
        high = np.maximum(high, part.max(axis=1, initial=-np.inf))
    return low, high


def _with_reference_levels(sample: Sample, model: Model) -> tuple[list[str], Floats]:
    """The design's columns, and each factor's reference level, as combinations of columns."""
    names = list(model.names[1:])
    rows = list(np.eye(len(model.names))[1:])
    for factor, *others in model.terms:
        if not others and factor.column in sample.study.levels:
            levels = np.array(
                [[part.factor for part in parts] == [factor] for parts in model.parts]
            )
            names.append(f"{factor.column}[{sample.study.levels[factor.column][0]}]")
            rows.append(np.eye(len(levels))[0] - levels)
    return names, np.reshape(rows, (-1, len(model.names)))


# Whether a source's outcome coefficients ψ_m predict for rows other than its own.


def broken_relations(relations: Floats, design: Floats) -> np.ndarray:
    """(q,): which of the relations (q, p) some row of a design (p, n) does not obey."""
    sizes, misses = np.zeros((2, len(relations)))
    for rows in chunks_of(design):
        sizes = np.maximum(sizes, (np.abs(relations) @ np.abs(design[:, rows])).max(axis=1))
        misses = np.maximum(misses, np.abs(relations @ design[:, rows]).max(axis=1))
    return np.asarray(misses > 1e-6 * sizes)


def relation_names(model: Model, relations: Floats) -> list[str]:
    """The column that each relation makes redundant, which is its last."""
    return [model.names[np.flatnonzero(relation)[-1]] for relation in relations if relation.any()]


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`relations` are what the rows with weight after tilting leave undetermined."""

    source: Designs
    relations: Floats

    @cached_property
    def rows(self) -> Floats:
        """The site's rows in every arm. They stand in for the target's, which it cannot see."""
        design = self.source.sample.chunked_if_long.every_arm(self.source.models["outcome"])
        z = self.source.bases["outcome"]
        return made_like(design, z.rank, lambda rows: z.project(design[:, rows].T).T)

    def coefficients(self, fit: SiteFit) -> Floats:
        """ψ_m (b, p), masked where its predictions are arbitrary."""
        sample = self.source.sample
        tilt = fit.tilt
        assert tilt is not None

        def needed(replicate: int) -> np.ndarray:
            log_rho = tilt.alpha.theta[replicate] @ self.source.bases["tilting"].columns
            least = np.log(NEGLIGIBLE / np.maximum(sample.shares, 1e-300))
            return np.tile(log_rho > least, len(sample.analysis.arms))

        keep = determined(fit.psi.equations, fit.psi.solution, lambda: self.rows, needed)
        psi = self.source.bases["outcome"].to_design(fit.psi.theta)
        return masked(sample.to_sent(self.source.models["outcome"], psi), keep)


def identify(source: Designs, full: SiteFit) -> OutcomeModel | Reason:
    """ψ_m as it can be sent, or why its predictions would be arbitrary."""
    sample = source.sample
    model = source.models["outcome"]
    has_weight = full.psi.equations.weights[0] > 0
    kept = sample.chunked_if_long if has_weight.all() else sample.only(has_weight)
    relations = (source.bases["outcome"] if has_weight.all() else kept.basis(model)).relations()
    if len(relations) and (broken := broken_relations(relations, kept.every_arm(model))).any():
        tables = (table for _, table in crosstabs(kept, model.terms))
        empty = [name for table in tables for name in table.names(table.counts == 0)]
        names = empty or relation_names(model, relations[broken])
        return reason("outcome_model_unidentified", *names)
    relations = sample.to_sent(model, relations)
    outcome_model = OutcomeModel(source, relations[relations.any(axis=1)])
    if finite_rows(outcome_model.coefficients(full))[0]:
        return outcome_model
    return reason("outcome_model_unidentified", *leading_terms(model, full.psi.standardised))
