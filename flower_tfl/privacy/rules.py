"""The disclosure rules. Each gives its objections, or names what may not leave.

The sections are the rules on a study and a site's size, on sums of covariates, on sums of outcomes,
and on weights; then the figures that leave only in a coarse form. `message_rules.py` says which
rules each message must pass, and `patients.py` how patients are counted.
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
"""Under penalised adjustment, a smaller structural cell enters only one of a reply's P_m."""

ISOLATED = 0.999
"""Above this leverage, some combination of a design's columns is one patient's indicator."""


Rules = Callable[[Patients], list[Reason]]


# The study, and the site's size


def study_objections(study: Study, policy: PolicyTable) -> list[Reason]:
    """What the policy refuses from the study alone, before any data are read."""
    objections = []
    if policy.approved_studies is not None and study.fingerprint not in policy.approved_studies:
        objections.append(reason("study_not_approved"))

    if policy.allowed_columns is not None:
        allowed = set(map(tidy_text, policy.allowed_columns))
        barred = [column for column in study.columns if tidy_text(column) not in allowed]
        if barred:
            objections.append(reason("column_not_allowed", *barred))
    else:
        analysed = (*study.variables, *study.eligibility)
        identifiers = [column for column in analysed if _is_identifier(column, policy)]
        if identifiers:
            objections.append(reason("identifier", *identifiers))

    if study.exchange not in policy.exchanges:
        objections.append(reason("exchange_not_allowed", *policy.exchanges))
    elif study.exchange == "replicates" and study.bootstrap.replicates > policy.max_replicates:
        objections.append(reason("too_many_replicates"))
    return objections


def _is_identifier(column: str, policy: PolicyTable) -> bool:
    """Whether a column is named like a patient's identifier, or is the policy's `patient_id`."""
    declared = tidy_text(policy.patient_id or "").casefold()
    return names_a_patient(column) or tidy_text(column).casefold() == declared


def size_objections(rows: int, parameters: int, policy: PolicyTable) -> list[Reason]:
    """Against fitting so many parameters to so few rows.

    With 2 parameters, an intercept and an effect, it asks whether a site can answer anything.
    """
    if rows < 2 or parameters > policy.max_parameter_share * rows + 1e-9:
        return [reason("too_few_rows")]
    return []


# Sums of covariates


def column_objections(
    patients: Patients, released: Sequence[Released], weights: Floats | None = None
) -> list[Reason]:
    """Against sending the sums of some models' columns: thin cells, dominance, or isolation."""
    thin = [name for model, _ in released for name in thin_terms(patients, model)]
    extreme = [name for model, _ in released for name in dominated(patients, model)]
    objections = without_repeats([reason("small_cells", *thin), reason("dominance", *extreme)])
    if objections:
        return objections
    isolating = []
    for model, basis in released:
        if basis is not None:
            isolating += isolating_terms(patients, model, basis, weights)
    return [reason("small_cells", *isolating)] if isolating else []


def thin_terms(patients: Patients, model: Model) -> list[str]:
    """A model's thin cells; or else its columns in which all but a few patients share a value."""
    spreads = patients.spreads(model)
    columns = [name for name in spreads if spreads[name].fewest < patients.policy.min_cell]
    if not columns:
        return []
    tables = crosstabs(patients.sample, model.terms)
    cells = [name for _, table in tables for name in patients.thin_cells(table)]
    return cells or columns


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
    if basis.rank <= 1:
        return [model.names[0]]
    loadings = np.abs(basis.rotation @ direction)
    return [model.names[1 + loadings[1:].argmax()]]  # never the intercept


def _greatest_leverage(
    patients: Patients, basis: Basis, weights: Floats | None = None
) -> tuple[float, Floats]:
    """The greatest leverage of any row, or any patient's mean row, and its direction."""
    sample = patients.sample
    inverse: Floats = np.eye(basis.rank)  # the basis is orthonormal under the sample's shares
    if weights is None:
        weights = sample.shares
    else:
        inverse = pseudo_inverse(basis.gram(weights[None])[0], 1e-12)
    units = [(basis.columns, weights / sample.counts)]
    if patients.cluster is not None:
        totals = patients.summed(in_chunks(basis.columns) * weights)
        patient_weights = totals[0]  # the first column is constant
        units.append((totals / np.maximum(patient_weights, 1e-300), patient_weights))

    greatest = 0.0
    its_direction = inverse[0]
    for columns, unit_weights in units:
        for chunk in slices(len(unit_weights), 8 * CHUNK_ROWS):
            directions = inverse @ columns[:, chunk]
            leverages = np.einsum("ij,ij->j", directions, columns[:, chunk]) * unit_weights[chunk]
            if leverages.max() > greatest:
                greatest = float(leverages.max())
                its_direction = directions[:, leverages.argmax()]
    return greatest, its_direction


def has_small_sums(patients: Patients, model: Model, basis: Basis) -> bool:
    """Whether a sum of measurements, and not a mere count, rests on few patients.

    A resample's weights are small whole numbers, so such a sum would often be one patient's value,
    or a small multiple of it. The site then draws continuous weights, which are never 0.
    """
    sizes = [spread.fewest for spread in patients.spreads(model).values() if not spread.is_count]
    if patients.policy.min_cell <= 1 or not sizes:
        return False
    if min(sizes) < SMALL_SUM:
        return True
    leverage, _ = _greatest_leverage(patients, basis)
    return leverage > 0.5


# Sums of outcomes


def outcome_objections(patients: Patients) -> list[Reason]:
    """Against sending sums of the outcome by arm. Only patients whose outcome is known count."""
    sample = patients.sample
    study = sample.study
    known = sample.outcomes.known
    if not known.all():
        return outcome_objections(patients.only(known)) if known.any() else []

    thin = patients.thin_cells(crosstab(sample, [study.treatment]))
    measured = {}
    if sample.analysis.kind.is_risk:
        events = sample.outcomes.events
        classes = zip(study.levels_of(study.outcome), (~events, events), strict=False)
        thin += [f"{study.outcome}[{label}]" for label, rows in classes if patients.too_few(rows)]
    elif sample.analysis.follow_up == "time":  # the sums are of events and of person-time
        measured = {name: sample.columns[name] for name in (study.outcome, str(study.time))}
    else:
        measured = {study.outcome: sample.outcome}

    spreads = {name: patients.spread(values) for name, values in measured.items()}
    thin += [name for name, spread in spreads.items() if patients.is_thin(spread.fewest)]
    if thin:
        return [reason("small_arm_or_outcome", *thin)]
    limit = patients.policy.max_dominance
    extreme = [name for name, spread in spreads.items() if spread.dominance > limit]
    return [reason("dominance", *extreme)] if extreme else []


def outcome_groups(sample: Sample) -> list[Mask]:
    """The sets of rows that a cell's mean outcome rests on, other than all its rows.

    They are the rows whose outcome is known, and those with a measured one other than the usual.
    """
    groups = [sample.outcomes.known]
    if not sample.analysis.kind.has_events:
        groups.append(sample.outcomes.events)
    return [rows for rows in groups if not rows.all()]


def thin_outcomes(patients: Patients, model: Model) -> list[str]:
    """Cells in which very few patients have a known outcome, or one other than the usual.

    The cell's mean would give those away: a cost where the rest have none, or an event's time.
    """
    groups = outcome_groups(patients.sample)
    if not groups:
        return []
    return [
        name
        for _, table in crosstabs(patients.sample, model.terms)
        for rows in groups
        for name in patients.thin_cells(table, rows)
    ]


def thin_events(patients: Patients, model: Model) -> list[str]:
    """Cells with a slope of their own and very few events, and that slope's column.

    A fit reproduces the sum of each column over the patients with events. With one event in such
    a cell, that sum is the patient's value. For a risk, the same holds for those without events.
    """
    sample = patients.sample
    kind = sample.analysis.kind
    if not kind.has_events:
        return []
    groups = [sample.outcomes.events]
    if kind.is_risk:
        groups.append(sample.outcomes.known & ~sample.outcomes.events)
    thin = []
    for term, table in crosstabs(sample, model.terms):
        slopes = [factor.column for factor in term if factor.column not in table.labels]
        if not slopes:
            continue
        for rows in groups:
            cells = patients.thin_cells(table, rows)
            if cells:
                thin += [*cells, *slopes]
    return thin


def has_small_outcome_sums(patients: Patients, model: Model) -> bool:
    """As `has_small_sums`, for a measured outcome within each of a model's cells."""
    sample = patients.sample
    if patients.policy.min_cell <= 1 or sample.analysis.kind.is_risk:
        return False
    for _, table in crosstabs(sample, model.terms):
        counts = patients.per_cell(table, sample.outcomes.events)
        if ((counts > 0) & (counts < SMALL_SUM)).any():
            return True
    return False


# Weights


def weight_objections(patients: Patients, weights: Floats) -> list[Reason]:
    """Against sums whose sample weights, or W, rest on few patients."""
    if patients.effective(weights) < patients.policy.min_effective_n:
        return [reason("concentrated_weights")]
    return []


def blaming_the_weight(objections: list[Reason], patients: Patients, rules: Rules) -> list[Reason]:
    """Where one sample weight is what breaks the rules, name it, and not the columns it weighs.

    `objections` are those of the `rules` as the data stand. Any that a cap would not mend remain.
    """
    cap = weight_cap(patients, rules) if objections else None
    if cap is None:
        return objections
    column = str(patients.sample.study.sample_weights)
    return [reason("dominance", column), *rules(_with_capped_weights(patients, cap))]


def weight_cap(patients: Patients, rules: Rules) -> float | None:
    """A round cap on the few largest weights that mends all that equal weights would, if any."""
    column = patients.sample.study.sample_weights
    if column is None:
        return None
    weights = patients.sample.columns[column]
    distinct = np.unique(weights[weights > 0])
    smallest = distinct[0]
    largest = distinct[-1]

    def breaches(cap: float) -> set[tuple[str, str]]:
        objections = rules(_with_capped_weights(patients, cap))
        return {(why.code, name) for why in objections for name in why.names or ("",)}

    with_equal_weights = breaches(smallest)
    if breaches(largest) <= with_equal_weights:
        return None
    for low, cap in round_bounds(distinct):
        if np.isinf(low) and 0 < cap <= largest / 2 and breaches(cap) <= with_equal_weights:
            return cap
    return None


def _with_capped_weights(patients: Patients, cap: float) -> Patients:
    sample = patients.sample
    column = str(sample.study.sample_weights)
    columns = {**sample.columns, column: np.minimum(sample.columns[column], cap)}
    return Patients(replace(sample, columns=columns), patients.policy)


# Figures that leave only in a coarse form


def guarded_count(count: float, policy: PolicyTable) -> Count:
    """The count itself; or, if it is thin, only that it is below `min_cell`."""
    if 0 < count < policy.min_cell:
        return Count(policy.min_cell, fewer_than=True)
    return Count(int(count))


def coarse_size(patients: float) -> float:
    """An effective size to a power of 2^(1/4), so that it is no further sum of patients' values."""
    return float(2 ** (round(4 * math.log2(patients)) / 4)) if patients > 0 else 0


def largest_weight(sample: Sample, W: Floats, policy: PolicyTable) -> float | None:
    """The mean of the `min_cell` largest weights, rounded up to 1, 2 or 5 times a power of ten.

    One patient's would give their cost, or their time, where the study weighs by that.
    """
    weights = W if sample.weight is None else W * sample.weight
    if not (sample.analysis.is_weighted and weights.any()):
        return None
    averaged = min(max(policy.min_cell, 1), len(weights))
    top_rows = np.argpartition(weights, -averaged)[-averaged:]
    repeats = np.minimum(sample.counts[top_rows], averaged).astype(int)
    largest = np.sort(np.repeat(weights[top_rows], repeats))[-averaged:]
    mean = float(largest.mean()) * (1 - 1e-9)  # so that a round weight is not rounded up
    power = 10.0 ** math.floor(math.log10(mean))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= mean)


def for_display(value: float, sd: float = math.inf, down: bool = False) -> float:
    """Round to three significant figures; or to a tenth of the SD if finer, as for a year."""
    if not value:
        return 0
    digits = 2 - math.floor(math.log10(abs(value)))
    if 0 < sd < math.inf:
        digits = max(digits, 1 - math.floor(math.log10(sd)))
    if down:
        return float(math.floor(round(value * 10**digits, 6)) / 10**digits)
    return round(value, digits)


def passed(patients: Patients, models: Sequence[Model]) -> Guards:
    """What a summary message says of the rules that it passed.

    The fewest patients in each column's sum are rounded down, so as to be no disclosure.
    """
    policy = patients.policy
    steps = (1, policy.min_cell, 10, 30, 100)
    return Guards(
        policy.min_cell,
        policy.max_dominance,
        policy.min_effective_n,
        policy.max_parameter_share,
        counts_clusters=patients.cluster is not None,
        fewest={
            name: max(step for step in steps if step <= count)
            for name, count in fewest_behind(patients, models).items()
        },
    )


def fewest_behind(patients: Patients, models: Sequence[Model]) -> dict[str, int]:
    """For each of the models' columns, the fewest patients that its sum rests on."""
    return {
        name: spread.fewest for model in models for name, spread in patients.spreads(model).items()
    }
