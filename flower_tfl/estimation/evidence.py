"""What the target makes of a site's penalised answer: its side, and how much that is worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.fits.ridge_augmentation import rake
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.matrices import pseudo_inverse
from flower_tfl.numerics.uncertain import df_of_clusters
from flower_tfl.study.analysis import possible_cells

NO_INFORMATION = 1e-7
DISPERSION_PRIOR = 50
"""A site's dispersion is drawn towards the network's, as if by so many patients."""


@dataclass(frozen=True, eq=False)
class Contribution:
    """A site's answer for the target's patients, with the target's replicates as rows.

    G           (B + 1, k) G(ψ_m)
    P           (B + 1, ·) P_m, in those of the structural `columns` that the site answers for
    left_out    the columns that it omits, and the cells that it lacks
    min_events  it would have declined with some events but fewer than this; 0 if never
    is_small    it is a source without large cells
    """

    G: Floats
    P: Floats
    columns: Sequence[str]
    cell_sizes: Mapping[str, float]
    dispersion: float
    rows: int
    clusters: int | None
    left_out: Sequence[str] = ()
    min_events: int = 0
    is_small: bool = False


@dataclass(frozen=True, eq=False)
class Side:
    """G(ψ_m) + P_m in the orthonormal basis. Its replicates vary only with the target's rows.

    A direction is a combination of the structural columns.

    unit_covariance  (k, k) that from the site's own rows, if the variance function were 1
    unseen           (k, k) the projection on to the directions whose side it does not give
    empty            (k, k) the part of that for the directions that are 0 in all its cells
    level, size      its mean outcome over the cells that it has, and their effective size
    to_level         (k,) what gives that mean from a side
    min_events       as in `Contribution`, and so is `is_small`
    noisy_covariance (k, k) a private answer's, which does not follow the variance function
    """

    draws: Floats
    unit_covariance: Floats
    unseen: Floats
    empty: Floats
    level: float
    to_level: Floats
    size: float
    rows: int
    dispersion: float
    df: int
    min_events: int = 0
    is_small: bool = False
    noisy_covariance: Floats | None = None


def make_sides(structural: Structural, given: Mapping[str, Contribution]) -> dict[str, Side]:
    if not given:
        return {}
    rows = np.array([one.rows for one in given.values()])
    own = np.array([one.dispersion for one in given.values()])
    pooled = np.average(own, weights=rows)
    moderated = (rows * own + DISPERSION_PRIOR * pooled) / (rows + DISPERSION_PRIOR)
    least = 1 if structural.sample.analysis.kind.has_events else 1e-200
    cells = _Cells(structural)
    return {
        name: _side(structural, cells, one, max(float(dispersion), least))
        for (name, one), dispersion in zip(given.items(), moderated, strict=True)
    }


class _Cells:
    """The target's rows in every arm, weighted to stand for a site's."""

    def __init__(self, structural: Structural) -> None:
        self.sample, self.cells = structural.sample, possible_cells(structural.sample.analysis)
        self.arms = len(self.sample.analysis.arms)

    def weights(self, sizes: Mapping[str, float], left_out: Sequence[str]) -> Floats:
        """(arms × m,). A row has none if it is in an empty cell, or in none of a table's cells."""
        shares = np.tile(self.sample.shares, self.arms)
        if empty := [name for name in left_out if name in self.cells]:
            shares = shares * (self._index(empty) == len(empty))
        tables: dict[tuple[str, ...], list[str]] = {}
        for name in sizes:
            tables.setdefault(tuple(self.cells[name]), []).append(name)
        margins = [
            (self._index(names), np.array([*(sizes[name] for name in names), 0]))
            for names in tables.values()
        ]
        return rake(shares, margins)

    def _index(self, names: list[str]) -> Integers:
        index = np.full((self.arms, len(self.sample.shares)), len(names))
        for position, name in enumerate(names):
            (_, arm), *levels = self.cells[name].items()
            inside = np.ones(index.shape[1], dtype=bool)
            for column, level in levels:
                inside &= self.sample.columns[column] == level
            index[arm, inside] = position
        return index.ravel()


def _side(structural: Structural, cells: _Cells, given: Contribution, dispersion: float) -> Side:
    """What the site has answered for: see "What a partial answer says" in docs/method.md."""
    eta = structural.eta
    identity = np.eye(eta.rank)
    weights = cells.weights(given.cell_sizes, given.left_out)
    information = eta.gram(weights[None])[0]
    P, known = _augmentation_term(structural, given, weights)
    draws = eta.project(given.G) + P

    # In an empty cell the site's models only guess, so no direction that rests on one counts.
    empty = _null_space(information, NO_INFORMATION * np.linalg.norm(information, 2))
    answered = _null_space(identity - known + empty @ empty.T, NO_INFORMATION)
    is_whole = answered.shape[1] == eta.rank
    seen = identity if is_whole else answered @ answered.T
    inverse = pseudo_inverse(known @ information @ known, NO_INFORMATION)

    # The first column of the basis is constant, so a constant outcome has a side in it alone.
    column_totals = seen @ eta.columns @ weights
    to_level = column_totals / cells.arms / max(column_totals[0], 1e-300)
    return Side(
        draws,
        unit_covariance=dispersion * cells.arms**2 * seen @ inverse @ seen,
        unseen=identity - seen,
        empty=empty @ empty.T,
        level=float(to_level @ draws[0]),
        to_level=to_level,
        size=float(weights.sum()),
        rows=given.rows,
        dispersion=dispersion,
        df=df_of_clusters(given.clusters),
        min_events=given.min_events,
        is_small=given.is_small,
    )


def _augmentation_term(
    structural: Structural, given: Contribution, weights: Floats
) -> tuple[Floats, Floats]:
    """P_m (B + 1, k) in the orthonormal basis, and the projection on to where it is known.

    It is known in the columns that were sent. It is also known, to be 0, in any direction that
    concerns only subgroups which the site lacks in every arm.
    """
    eta, sample = structural.eta, structural.sample
    sent = [sample.analysis.structural.names.index(name) for name in given.columns]
    P = np.zeros(given.G.shape)
    P[:, sent] = given.P
    totals = eta.standardise(P)[:, sent]
    directions = eta.loadings[:, sent]

    has_subgroup = np.sum(sample.by_arm(weights[None]), axis=0)[0] > 0
    if len(sent) < eta.rank and not has_subgroup.all():
        in_every_arm = structural.shares * np.tile(has_subgroup, len(sample.analysis.arms))
        lacking = _null_space(eta.gram(in_every_arm[None])[0], NO_INFORMATION)
        directions = np.hstack([directions, lacking])
        if np.linalg.matrix_rank(directions, NO_INFORMATION) == directions.shape[1]:
            # It omits that modifier altogether, so its weights summed to the whole target's.
            totals = totals * (sample.shares @ has_subgroup)
        totals = np.hstack([totals, np.zeros((len(totals), lacking.shape[1]))])
    to_basis = np.linalg.pinv(directions, NO_INFORMATION)
    return totals @ to_basis, directions @ to_basis


def _null_space(matrix: Floats, tolerance: float) -> Floats:
    """Orthonormal columns, for the eigenvalues of a symmetric matrix that count as 0."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, values <= tolerance])


def smoothed_level(structural: Structural, sides: Sequence[Side]) -> float:
    """The sites' mean outcome, with half an event added so that its link is finite."""
    sizes, kind = np.array([side.size for side in sides]), structural.sample.analysis.kind
    total = float(sizes @ [side.level for side in sides])
    if not kind.has_events:
        return total / float(sizes.sum())
    total = float(np.clip(total, 0, sizes.sum() if kind.is_risk else np.inf))
    return (total + 0.5) / float(sizes.sum() + kind.is_risk)


def own_covariance(structural: Structural, side: Side, by_cell: bool) -> Floats:
    """(k, k): a side's covariance at the site's own means, by cell or overall."""
    analysis, columns = structural.sample.analysis, structural.eta.columns
    level, variance = (
        np.full((1, columns.shape[1]), smoothed_level(structural, [side])),
        analysis.kind.family.variance,
    )
    means = side.draws[:1] @ columns / len(analysis.arms) if by_cell else level
    variances = np.maximum(variance(means), variance(level) / 4)
    root = structural.root_of_variances(variances, np.eye(len(columns)) - side.unseen)[0]
    return np.asarray(root @ side.unit_covariance @ root)


def sees_every_direction(sides: Sequence[Side]) -> bool:
    """Whether the sites between them have every cell and every column of the structural model."""
    unseen = np.mean([side.unseen for side in sides], axis=0)
    return bool(np.linalg.eigvalsh(unseen).max() < 1 - 1e-9)
