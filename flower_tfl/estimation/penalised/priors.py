"""Weak normal priors on a model's coefficients, which no column's units or order can change."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.samples.cells import is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.families import IDENTITY, LOGIT, Family
from flower_tfl.study.design import Model
from flower_tfl.study.formula import Term

STRUCTURAL_SD = 1.5
"""Of each orthonormal structural column. That is 3 for the log odds in one of four equal cells."""

NO_VARIATION = 1e-7


@dataclass(frozen=True, eq=False)
class PriorRoot:
    """Coefficients are a linear map of q independent standard normals u, the intercept's first.

    of_columns     (p, q)  to those of the design's standardised columns
    of_basis       (r, q)  to θ, those of its orthonormal basis
    is_structural  (q,)    the intercept, and the structural terms
    """

    of_columns: Floats
    of_basis: Floats
    is_structural: Mask


def prior_root(
    sample: Sample, model: Model, basis: Basis, structural: Collection[Term] = ()
) -> PriorRoot:
    """SD 1 for a 0/1 column, and for one SD of an amount.

    A variable's several columns are first made orthonormal, and an interaction is made orthogonal
    to its main effects. Otherwise the prior would depend on where the variable's zero lies.
    """
    loadings, identity = basis.loadings, np.eye(len(model.names))
    variables = [frozenset(part.factor.column for part in parts) for parts in model.parts]
    categorical = {f for term in model.terms for f in term if is_categorical(sample, f)}
    terms = {frozenset(term) for term in structural}
    main, indicators, groups = list[int](), list[int](), dict[frozenset[str], list[int]]()
    for index, parts in enumerate(model.parts[1:], 1):
        if frozenset(part.factor for part in parts) in terms:
            main.append(index)
        elif all(part.is_flag or part.factor in categorical for part in parts):
            indicators.append(index)
        else:
            groups.setdefault(variables[index], []).append(index)

    def orthonormal(columns: list[int], earlier: list[int]) -> Floats:
        directions = identity[:, columns]
        if earlier:
            explained = np.linalg.lstsq(loadings[:, earlier], loadings[:, columns], NO_VARIATION)[0]
            directions = directions - identity[:, earlier] @ explained
        _, sizes, rotation = np.linalg.svd(loadings @ directions, full_matrices=False)
        varies = sizes > NO_VARIATION
        return np.asarray(directions @ rotation[varies].T / sizes[varies])

    blocks: list[Floats] = [STRUCTURAL_SD * identity[:, :1]]
    if main:
        blocks.append(STRUCTURAL_SD * orthonormal(main, []))
    count = sum(block.shape[1] for block in blocks)
    blocks.append(
        identity[:, [i for i in indicators if np.abs(loadings[:, i]).max() > NO_VARIATION]]
    )
    for own, columns in groups.items():
        within = [i for i, theirs in enumerate(variables) if i and theirs <= own]
        blocks.append(orthonormal(columns, [i for i in within if i not in columns]))
    root = np.hstack(blocks)
    return PriorRoot(root, loadings @ root, np.arange(root.shape[1]) < count)


def effective_rows(sample: Sample, scores: Floats) -> float:
    """How many independent patients of equal weight the rows are worth, beside a prior."""
    kish = 1 / np.sum(sample.shares**2 / sample.counts)
    return float(kish / sample.design_effect(scores))


def smoothed_mean(family: Family, response: Floats, weights: Floats, patient: float) -> float:
    """With half an event added, so that its link is finite. `patient` is one patient's weight."""
    total, size = float(weights @ response), float(weights.sum())
    if family is IDENTITY:
        return total / size
    return (total + patient / 2) / (size + patient if family is LOGIT else size)
