"""What the target makes of a site's penalised answer: its side, and how much that is worth."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.penalised.raking import rake
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.uncertain import df_of_clusters
from flower_tfl.study.structural_cells import possible_cells

NO_INFORMATION = 1e-7
DISPERSION_PRIOR = 50
"""A site's dispersion is drawn towards the network's, as if by so many patients."""


@dataclass(frozen=True, eq=False)
class Contribution:
    """A site's answer for the target's patients, with the target's replicates as rows.

    G        (B + 1, k) G(ψ_m)
    P        (B + 1, ·) P_m, in those of the structural `columns` that the site answers for
    """

    G: Floats
    P: Floats
    columns: Sequence[str]
    cell_sizes: Mapping[str, float]
    dispersion: float
    rows: int
    clusters: int | None


@dataclass(frozen=True, eq=False)
class Side:
    """G(ψ_m) + P_m in the orthonormal basis. Its replicates vary only with the target's rows.

    unit_covariance  (k, k) that from the site's own rows, if the variance function were 1
    unseen           (k, k) the projection on to the directions that the site says nothing of
    omitted          (k, k) the part of that for the columns it left out; the rest is empty cells
    level, size      its mean outcome over the cells that it has, and their effective size
    noisy_covariance (k, k) a private answer's, which does not follow the variance function
    """

    draws: Floats
    unit_covariance: Floats
    unseen: Floats
    omitted: Floats
    level: float
    size: float
    dispersion: float
    df: int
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

    def weights(self, sizes: Mapping[str, float]) -> Floats:
        """(arms × m,). A row that is in none of a table's cells has none."""
        tables: dict[tuple[str, ...], list[str]] = {}
        for name in sizes:
            tables.setdefault(tuple(self.cells[name]), []).append(name)
        margins = [
            (self._index(names), np.array([*(sizes[name] for name in names), 0]))
            for names in tables.values()
        ]
        return rake(np.tile(self.sample.shares, self.arms), margins)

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
    eta, names = structural.eta, structural.sample.analysis.structural.names
    kept = [names.index(name) for name in given.columns]
    P = np.zeros(given.G.shape)
    P[:, kept] = given.P
    to_basis = np.linalg.pinv(eta.loadings[:, kept])
    draws = eta.project(given.G) + eta.standardise(P)[:, kept] @ to_basis

    answered, weights = eta.loadings[:, kept] @ to_basis, cells.weights(given.cell_sizes)
    sizes, vectors = np.linalg.eigh(answered @ eta.gram(weights[None])[0] @ answered)
    seen = sizes > NO_INFORMATION * sizes.max()
    inverse = vectors[:, seen] / sizes[seen] @ vectors[:, seen].T
    size = float(weights.sum())
    return Side(
        draws,
        unit_covariance=dispersion * cells.arms**2 * inverse,
        unseen=vectors[:, ~seen] @ vectors[:, ~seen].T,
        omitted=np.eye(eta.rank) - answered,
        level=float(eta.columns @ weights @ answered @ draws[0] / cells.arms / max(size, 1e-300)),
        size=size,
        dispersion=dispersion,
        df=df_of_clusters(given.clusters),
    )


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
    root = structural.root_of_variances(np.maximum(variance(means), variance(level) / 4))[0]
    return np.asarray(root @ side.unit_covariance @ root)


def sees_every_direction(sides: Sequence[Side]) -> bool:
    """Whether the sites between them have every cell and every column of the structural model."""
    unseen = np.mean([side.unseen for side in sides], axis=0)
    return bool(np.linalg.eigvalsh(unseen).max() < 1 - 1e-9)
