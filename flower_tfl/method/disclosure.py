"""A site's policy, applied. Each check raises Refusal, or names what may not leave."""

import numpy as np

from flower_tfl.numerics.arrays import CHUNK_ROWS, Floats, slices
from flower_tfl.numerics.basis import Basis
from flower_tfl.protocol.messages import Count
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.samples.cells import crosstab, crosstabs, is_categorical
from flower_tfl.samples.sample import Sample
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import PolicyTable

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


def refuse_first(objections: list[Reason]) -> None:
    if objections:
        raise Refusal(objections[0])


def is_thin(counts: Floats, policy: PolicyTable) -> np.ndarray:
    return (counts > 0) & (counts < policy.min_cell)


def guarded_count(count: float, policy: PolicyTable) -> Count:
    return Count(policy.min_cell, True) if 0 < count < policy.min_cell else Count(int(count))


def thin_arms_and_outcomes(sample: Sample, policy: PolicyTable) -> list[str]:
    study = sample.study
    columns = [study.treatment, *[study.outcome] * (study.family == "binary")]
    tables = [crosstab(sample, [column]) for column in columns]
    thin = [name for table in tables for name in table.names(is_thin(table.counts, policy))]
    if study.family != "binary" and _nearly_constant(sample.outcome, sample.counts, policy):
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


def _nearly_constant(values: Floats, counts: Floats, policy: PolicyTable) -> bool:
    """All but a few patients share one value, so that a mean gives away theirs."""
    candidates = set(values[: policy.min_cell + 1].tolist())
    if len(candidates) > policy.min_cell:
        return False
    return any(0 < counts @ (values != common) < policy.min_cell for common in candidates)
