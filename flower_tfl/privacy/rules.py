"""The rules on a study, on a site's size and on small groups of patients.

Each gives its objections, or names what may not leave.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from flower_tfl.data.readers.raw import names_a_patient
from flower_tfl.estimation.samples.designs import crosstab, crosstabs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import CHUNK_ROWS, Floats, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import in_chunks
from flower_tfl.numerics.matrices import pseudo_inverse
from flower_tfl.privacy.patients import Patients, dominated, round_bounds
from flower_tfl.protocol.reasons import Reason, reason, without_repeats
from flower_tfl.protocol.values import Count, Guards
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import PolicyTable

Released = tuple[Model, Basis | None]
"""A model whose columns' sums leave the site, with its basis if they can be combined."""

SMALL_SUM = 30
"""A resample of fewer patients than this often holds just one or two of their values."""

TINY_CELL = 10
"""Under penalised adjustment, a structural cell with fewer patients is behind only one P_m."""

ISOLATED = 0.999
"""Above this leverage, some combination of a design's columns is one patient's indicator."""


def study_objections(study: Study, policy: PolicyTable) -> list[Reason]:
    """What the policy refuses from the study alone, before any data are read."""
    found = []
    if policy.approved_studies is not None and study.fingerprint not in policy.approved_studies:
        found.append(reason("study_not_approved"))
    if policy.allowed_columns is not None:
        allowed = set(map(tidy_text, policy.allowed_columns))
        if barred := [column for column in study.columns if tidy_text(column) not in allowed]:
            found.append(reason("column_not_allowed", *barred))
    elif named := [n for n in (*study.variables, *study.eligibility) if _is_identifier(n, policy)]:
        found.append(reason("identifier", *named))
    if study.exchange not in policy.exchanges:
        found.append(reason("exchange_not_allowed", *policy.exchanges))
    elif study.exchange == "replicates" and study.bootstrap.replicates > policy.max_replicates:
        found.append(reason("too_many_replicates"))
    return found


def _is_identifier(column: str, policy: PolicyTable) -> bool:
    declared = tidy_text(policy.patient_id or "").casefold()
    return names_a_patient(column) or tidy_text(column).casefold() == declared


def size_objections(rows: int, parameters: int, policy: PolicyTable) -> list[Reason]:
    """With 2 parameters, an intercept and an effect: whether a site is worth a look at all."""
    too_small = rows < 2 or parameters > policy.max_parameter_share * rows + 1e-9
    return [reason("too_few_rows")] * too_small


def guarded_count(count: float, policy: PolicyTable) -> Count:
    return Count(policy.min_cell, True) if 0 < count < policy.min_cell else Count(int(count))


def column_objections(
    patients: Patients, released: Sequence[Released], weights: Floats | None = None
) -> list[Reason]:
    """Against sending the sums of some models' columns."""
    thin = [name for model, _ in released for name in thin_terms(patients, model)]
    extreme = [name for model, _ in released for name in dominated(patients, model)]
    if found := without_repeats([reason("small_cells", *thin), reason("dominance", *extreme)]):
        return found
    isolating = [
        name
        for model, basis in released
        if basis is not None
        for name in isolating_terms(patients, model, basis, weights)
    ]
    return [reason("small_cells", *isolating)] * bool(isolating)


def outcome_objections(patients: Patients) -> list[Reason]:
    """Against sending sums of the outcome by arm. Only patients whose outcome is known count."""
    if not (known := patients.sample.outcomes.known).all():
        return outcome_objections(patients.only(known)) if known.any() else []
    sample, study, kind = patients.sample, patients.sample.study, patients.sample.analysis.kind
    arms, events = crosstab(sample, [study.treatment]), sample.outcomes.events
    thin, measured = arms.names(patients.is_thin(patients.per_cell(arms))), {}
    if kind.is_risk:
        classes = zip(study.levels_of(study.outcome), (~events, events), strict=False)
        thin += [f"{study.outcome}[{label}]" for label, rows in classes if patients.too_few(rows)]
    elif sample.analysis.follow_up == "time":  # the sums are of events and of person-time
        measured = {name: sample.columns[name] for name in (study.outcome, str(study.time))}
    else:
        measured = {study.outcome: sample.outcome}
    spreads = {name: patients.spread(values) for name, values in measured.items()}
    if thin := thin + [name for name, own in spreads.items() if patients.is_thin(own.fewest)]:
        return [reason("small_arm_or_outcome", *thin)]
    names = [name for name, own in spreads.items() if own.dominance > patients.policy.max_dominance]
    return [reason("dominance", *names)] * bool(names)


def outcome_groups(sample: Sample) -> list[Mask]:
    """The rows whose outcome is known, and those with a measured one other than the usual."""
    known, unusual = sample.outcomes.known, sample.outcomes.events
    groups = [known] if sample.analysis.kind.has_events else [known, unusual]
    return [rows for rows in groups if not rows.all()]


def thin_outcomes(patients: Patients, model: Model) -> list[str]:
    """Cells in which very few patients have a measured outcome other than the usual one.

    The cell's mean would give those away: a cost where the rest have none, or an event's time.
    """
    sample, groups = patients.sample, outcome_groups(patients.sample)
    return [
        name
        for _, one in crosstabs(sample, model.terms if groups else ())
        for rows in groups
        for name in one.names(patients.is_thin(patients.per_cell(one, rows)))
    ]


def weight_objections(patients: Patients, weights: Floats) -> list[Reason]:
    """Against sums whose sample weights, or W, rest on few patients."""
    return [reason("concentrated_weights")] * (
        patients.effective(weights) < patients.policy.min_effective_n
    )


def coarse_size(patients: float) -> float:
    """To a power of 2^(1/4), so that it is no further sum of the patients' values."""
    return float(2 ** (round(4 * math.log2(patients)) / 4)) if patients > 0 else 0


def largest_weight(sample: Sample, W: Floats, policy: PolicyTable) -> float | None:
    """The mean of the `min_cell` largest, rounded up to 1, 2 or 5 times a power of ten.

    One patient's would give their cost, or their time, where the study weighs by that.
    """
    weights = W * (1 if sample.weight is None else sample.weight)
    if not (sample.analysis.is_weighted and weights.any()):
        return None
    most = min(max(policy.min_cell, 1), len(weights))
    top = np.argpartition(weights, -most)[-most:]
    largest = np.sort(np.repeat(weights[top], np.minimum(sample.counts[top], most).astype(int)))
    weight = float(largest[-most:].mean()) * (1 - 1e-9)
    power = 10.0 ** math.floor(math.log10(weight))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= weight)


def for_display(value: float, sd: float = math.inf, down: bool = False) -> float:
    """To three significant figures; or to a tenth of the SD if that is finer, as for a year."""
    if not value:
        return 0
    digits = 2 - math.floor(math.log10(abs(value)))
    if 0 < sd < math.inf:
        digits = max(digits, 1 - math.floor(math.log10(sd)))
    return math.floor(round(value * 10**digits, 6)) / 10**digits if down else round(value, digits)


def thin_terms(patients: Patients, model: Model) -> list[str]:
    """A model's thin cells; or else its columns in which all but a few patients share a value."""
    spreads = patients.spreads(model).items()
    if not (columns := [name for name, own in spreads if own.fewest < patients.policy.min_cell]):
        return []
    tables = (table for _, table in crosstabs(patients.sample, model.terms))
    cells = [name for one in tables for name in one.names(patients.is_thin(patients.per_cell(one)))]
    return cells or columns


def thin_events(patients: Patients, model: Model) -> list[str]:
    """Cells with a slope of their own and very few events, and that slope's column.

    A fit reproduces the sum of each column over the patients with events. With one event in such
    a cell, that sum is the patient's value.
    """
    sample, kind, thin = patients.sample, patients.sample.analysis.kind, []
    for term, table in crosstabs(sample, model.terms if kind.has_events else ()):
        if amounts := [factor.column for factor in term if factor.column not in table.labels]:
            known, events = sample.outcomes.known, sample.outcomes.events
            for rows in [events, *[known & ~events] * kind.is_risk]:
                if cells := table.names(patients.is_thin(patients.per_cell(table, rows))):
                    thin += [*cells, *amounts]
    return thin


def isolating_terms(
    patients: Patients, model: Model, basis: Basis, weights: Floats | None = None
) -> list[str]:
    """The column that does most to single out one patient, if some combination does.

    Counting cells cannot see this: two splines whose knots lie on either side of one age do it.
    """
    if patients.policy.min_cell <= 1:
        return []
    leverage, direction = _greatest_leverage(patients, basis, weights)
    if leverage <= ISOLATED:
        return []
    loadings = np.abs(basis.rotation @ direction)
    return [model.names[1:][loadings[1:].argmax()] if basis.rank > 1 else model.names[0]]


def _greatest_leverage(
    patients: Patients, basis: Basis, weights: Floats | None = None
) -> tuple[float, Floats]:
    """Of any row, or of any patient's rows together; and the direction that gives it."""
    sample = patients.sample
    inverse: Floats = np.eye(basis.rank)
    if weights is not None:
        inverse = pseudo_inverse(basis.gram(weights[None])[0], 1e-12)
    weights = sample.shares if weights is None else weights
    units = [(basis.columns, weights / sample.counts)]
    if patients.cluster is not None:
        totals = patients.summed(in_chunks(basis.columns) * weights)
        units.append((totals / np.maximum(totals[0], 1e-300), totals[0]))
    greatest = (0.0, inverse[0])
    for columns, each in units:
        for chunk in slices(len(each), 8 * CHUNK_ROWS):
            directions = inverse @ columns[:, chunk]
            leverage = np.einsum("ij,ij->j", directions, columns[:, chunk]) * each[chunk]
            if leverage.max() > greatest[0]:
                greatest = float(leverage.max()), directions[:, leverage.argmax()]
    return greatest


def has_small_sums(patients: Patients, model: Model, basis: Basis) -> bool:
    """Whether a sum of measurements, and not a mere count, rests on few patients.

    A resample's weights are small whole numbers, so such a sum would often be one patient's value,
    or a small multiple of it. The site then draws continuous weights, which are never 0.
    """
    amounts = [own.fewest for own in patients.spreads(model).values() if not own.is_count]
    if patients.policy.min_cell <= 1 or not amounts:
        return False
    return min(amounts) < SMALL_SUM or _greatest_leverage(patients, basis)[0] > 0.5


def has_small_outcome_sums(patients: Patients, model: Model) -> bool:
    """The same for a measured outcome, within each of a model's cells."""
    sample = patients.sample
    if patients.policy.min_cell <= 1 or sample.analysis.kind.is_risk:
        return False
    tables = [table for _, table in crosstabs(sample, model.terms)]
    counts = np.concatenate(
        [[0], *(patients.per_cell(one, sample.outcomes.events) for one in tables)]
    )
    return bool(((counts > 0) & (counts < SMALL_SUM)).any())


def passed(patients: Patients, models: Sequence[Model]) -> Guards:
    """What a summary message says of its rules. Counts are coarse, so as to be no disclosure."""
    policy, rungs = patients.policy, (1, patients.policy.min_cell, 10, 30, 100)
    return Guards(
        policy.min_cell,
        policy.max_dominance,
        policy.min_effective_n,
        policy.max_parameter_share,
        counts_clusters=patients.cluster is not None,
        fewest={
            name: max(rung for rung in rungs if rung <= count)
            for name, count in fewest_behind(patients, models).items()
        },
    )


def fewest_behind(patients: Patients, models: Sequence[Model]) -> dict[str, int]:
    return {name: own.fewest for model in models for name, own in patients.spreads(model).items()}


# Where one sample weight is what breaks the rules, it is named, and not the columns it weighs.


Rules = Callable[[Patients], list[Reason]]


def blaming_the_weight(found: list[Reason], patients: Patients, rules: Rules) -> list[Reason]:
    """`found` are the objections as they stand. Those that a cap would not mend remain."""
    if not found or (cap := weight_cap(patients, rules)) is None:
        return found
    column = str(patients.sample.study.sample_weights)
    return [reason("dominance", column), *rules(_capped(patients, cap))]


def weight_cap(patients: Patients, rules: Rules) -> float | None:
    """A round cap on the few largest weights that mends all that equal weights would, if any."""
    column = patients.sample.study.sample_weights
    if column is None:
        return None
    weights = patients.sample.columns[column]
    distinct = np.unique(weights[weights > 0])

    def broken(cap: float) -> set[tuple[str, str]]:
        found = rules(_capped(patients, cap))
        return {(one.code, name) for one in found for name in one.names or ("",)}

    anyway = broken(distinct[0])
    if broken(distinct[-1]) <= anyway:
        return None
    caps = (high for low, high in round_bounds(distinct) if np.isinf(low))
    return next(
        (cap for cap in caps if 0 < cap <= distinct[-1] / 2 and broken(cap) <= anyway), None
    )


def _capped(patients: Patients, cap: float) -> Patients:
    sample, column = patients.sample, str(patients.sample.study.sample_weights)
    columns = {**sample.columns, column: np.minimum(sample.columns[column], cap)}
    return Patients(replace(sample, columns=columns), patients.policy)
