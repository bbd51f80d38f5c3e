"""A site's policy, applied. Each check gives its objections, or names what may not leave."""

from collections.abc import Sequence

import numpy as np

from flower_tfl.numerics.arrays import CHUNK_ROWS, Floats, Integers, Mask, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.protocol.messages import Count
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.samples.cells import crosstab, crosstabs, is_categorical
from flower_tfl.samples.sample import Sample
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import PolicyTable

Released = tuple[Model, Basis | None]
"""A model whose columns' sums leave the site, with its basis if they can be combined."""

FEW_ROWS = 30
"""A larger cell is as good as never drawn down to one patient."""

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
    if study.bootstrap.replicates > policy.max_replicates:
        found.append(reason("too_many_replicates"))
    return found


def size_objections(rows: int, parameters: int, policy: PolicyTable) -> list[Reason]:
    """With 2 parameters, an intercept and an effect: whether a site is worth a look at all."""
    too_small = rows < 2 or parameters > policy.max_parameter_share * rows + 1e-9
    return [reason("too_few_rows")] * too_small


def cell_objections(
    sample: Sample, released: Sequence[Released], policy: PolicyTable
) -> list[Reason]:
    found = []
    if basic := thin_arms_and_outcomes(sample, policy):
        found.append(reason("small_arm_or_outcome", *basic))
    thin = [name for model, _ in released for name in thin_terms(sample, model, policy)]
    thin = thin or [
        name
        for model, basis in released
        if basis is not None
        for name in isolating_terms(sample, model, basis, policy)
    ]
    if thin := [name for name in thin if name not in basic]:
        found.append(reason("small_cells", *thin))
    return found


def is_thin(counts: Floats, policy: PolicyTable) -> np.ndarray:
    return (counts > 0) & (counts < policy.min_cell)


def guarded_count(count: float, policy: PolicyTable) -> Count:
    return Count(policy.min_cell, True) if 0 < count < policy.min_cell else Count(int(count))


def thin_arms_and_outcomes(sample: Sample, policy: PolicyTable) -> list[str]:
    study, is_risk = sample.study, sample.analysis.kind.is_risk
    columns = [study.treatment, *[study.outcome] * is_risk]
    tables = [crosstab(sample, [column]) for column in columns]
    thin = [name for table in tables for name in table.names(is_thin(table.counts, policy))]
    if not is_risk and _nearly_constant(sample.outcome, sample.counts, policy):
        thin.append(study.outcome)
    return thin


def thin_terms(sample: Sample, model: Model, policy: PolicyTable) -> list[str]:
    """The cells of a model, and its other columns, that rest on too few patients."""
    tables = crosstabs(sample, model.terms)
    thin = [name for _, table in tables for name in table.names(is_thin(table.counts, policy))]
    if thin:
        return thin
    for name, parts in zip(model.names, model.parts, strict=True):
        if not all(is_categorical(sample, part.factor) for part in parts):
            (values,) = sample.design(Model((), (name,), (parts,)))
            if _nearly_constant(values, sample.counts, policy):
                thin.append(name)
    return thin


def isolating_terms(
    sample: Sample, model: Model, basis: Basis, policy: PolicyTable, weights: Floats | None = None
) -> list[str]:
    """The column that does most to single out one patient, if some combination does.

    Counting cells cannot see this: two splines whose knots lie on either side of one age do it.
    """
    if policy.min_cell <= 1:
        return []
    inverse = np.eye(basis.rank)
    if weights is not None:
        inverse = np.linalg.pinv(basis.gram(weights[None])[0], rcond=1e-12, hermitian=True)
    each = (sample.shares if weights is None else weights) / sample.counts
    for chunk in slices(len(each), 8 * CHUNK_ROWS):
        part = basis.columns[:, chunk]
        directions = inverse @ part
        leverage = np.einsum("ij,ij->j", directions, part) * each[chunk]
        if leverage.max() > ISOLATED:
            loadings = np.abs(basis.rotation @ directions[:, leverage.argmax()])
            return [model.names[1:][loadings[1:].argmax()] if basis.rank > 1 else model.names[0]]
    return []


def small_cells(
    sample: Sample, model: Model, policy: PolicyTable, with_amounts: bool = False
) -> list[Integers]:
    """The rows of each small cell; if `with_amounts`, only of terms that also hold an amount."""
    if policy.min_cell <= 1:
        return []
    return [
        np.flatnonzero(table.cell == index)
        for term, table in crosstabs(sample, model.terms)
        if len(term) > len(table.labels) or not with_amounts
        for index in np.flatnonzero((table.counts > 0) & (table.counts <= FEW_ROWS))
    ]


def rests_on_one(sample: Sample, cells: list[Integers], weights: Floats) -> Mask:
    """(b,): replicates that drew a single patient of some cell, whose mean is then a value."""
    alone = np.zeros(len(weights), dtype=bool)
    for rows in cells:
        alone |= (weights[:, rows] > 0) @ sample.counts[rows] == 1
    return alone


def _nearly_constant(values: Floats, counts: Floats, policy: PolicyTable) -> bool:
    """All but a few patients share one value, so that a mean gives away theirs."""
    candidates = set(values[: policy.min_cell + 1].tolist())
    if len(candidates) > policy.min_cell:
        return False
    return any(0 < counts @ (values != common) < policy.min_cell for common in candidates)
