"""A site's evidence, as the target holds it. Every pipeline ends here, and pooling begins here.

`Evidence` is the record. Its `Moments` are G(ψ_m) + P_m with what is needed to pool that on the
linear scale. The rest of the file makes them from effective cell sizes, as "What a partial answer
says" in docs/method.md describes.

Shapes: B replicates, k structural columns, m distinct rows of the target.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flower_tfl.estimation.fits.ridge_augmentation import rake
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import Structural
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.matrices import pseudo_inverse
from flower_tfl.numerics.uncertain import Uncertain, df_of_clusters
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.analysis import Analysis, Cell, possible_cells

NO_INFORMATION = 1e-7
"""A relative eigenvalue below this is rounding: no real cell is so small beside another."""

DISPERSION_PRIOR = 50
"""A site's dispersion is drawn towards the network's, as if by so many patients. One from a few
rows is noisy, and a site whose dispersion came out small by chance would get too much weight."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Moments:
    """A site's estimate G(ψ_m) + P_m of the potential-outcome moments, E[Σ_a η(X, a) Y(a)].

    All is in η's orthonormal basis. A direction is a combination of the structural columns.

    draws             (B + 1, k) the estimate; its replicates vary only with the target's rows
    unit_covariance   (k, k) that from the site's own rows, if each outcome had the variance 1
    dispersion        φ, which multiplies the outcome's variance function
    noisy_covariance  (k, k) any further covariance that does not follow the variance function
    unseen            (k, k) the projection on to the directions that the site does not answer for
    empty             (k, k) the part of that for the directions that are 0 in all its cells
    level             its mean outcome, over the cells that it has
    to_level          (k,) level = to_level @ the estimate
    size              the effective size of those cells together
    cell_sizes        that of each, by name
    min_events        it would have declined with some events but fewer than this; 0 if never
    is_small          it is a source without large cells
    """

    draws: Floats
    unit_covariance: Floats
    dispersion: float
    noisy_covariance: Floats | None = None
    unseen: Floats
    empty: Floats
    level: float
    to_level: Floats
    size: float
    cell_sizes: Mapping[str, float] = field(default_factory=dict)
    rows: int
    df: int
    min_events: int = 0
    is_small: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What one site says of the target's patients. Its replicates pair with the target's.

    For the paper's estimators. Each is None if the source did not give it in full. The target's
    are never None: without a fit of its own, they are NaN.

    P, untilted_P   P_m with ρ and without. For the target both are P_1
    G               G(ψ_m)
    is_partial      the source answered only a part of the question, so it has none of the three

    For fed_adaptive:

    moments         if given, the site is pooled on the linear scale; if not, by solving for its β
    cell_sizes      the effective size of each structural cell, if the site gives any
    psi             (p,) a source's ψ_m in the full data, for its own outcome design
    outcome_sd      a source's, if it sent one
    learning_shift  (k,) how far learners moved P_m from what the formulas give

    Of the target alone:

    is_erratic      its replicates are no guide to its error: a cell is tiny, or they swing
    takes_one_step  without a stable fit, it steps from the sources' predictions; otherwise its
                    `moments` serve
    """

    rows: int
    P: Uncertain | None = None
    untilted_P: Uncertain | None = None
    G: Uncertain | None = None
    is_partial: bool = False
    moments: Moments | None = None
    cell_sizes: Mapping[str, float] = field(default_factory=dict)
    psi: Floats | None = None
    outcome_sd: float | None = None
    learning_shift: Floats | None = None
    is_erratic: bool = False
    takes_one_step: bool = False


# From a source's answer


@dataclass(frozen=True, eq=False)
class Errors:
    """(B + 1, k) deviations, to add to terms that came without replicates. Row 0 is 0."""

    P: Floats | float = 0
    G: Floats | float = 0
    untilted_P: Floats | float = 0


def as_sent(analysis: Analysis, site: str, answer: Answer) -> Evidence:
    """What an answer says as it stands. Its pipeline then adds what needs the target's rows."""
    psi = None
    if answer.outcome_coefficients:
        psi = answer.outcome_coefficients.of(analysis.study.model("outcome", site).names)[0]
    learning_shift = None
    if answer.learning_shift and answer.learning_shift.columns == analysis.structural.names:
        learning_shift = answer.learning_shift.values[0]
    cell_sizes: dict[str, float] = {}
    if answer.cell_sizes:
        cell_sizes = dict(zip(answer.cell_sizes.columns, answer.cell_sizes.values[0], strict=True))
    return Evidence(
        rows=answer.rows,
        cell_sizes=cell_sizes,
        psi=psi,
        outcome_sd=answer.outcome_sd,
        learning_shift=learning_shift,
    )


def with_terms(evidence: Evidence, answer: Answer, G: Floats | None, errors: Errors) -> Evidence:
    """Add P_m as it was sent, and G(ψ_m) on the target's rows, each with its errors."""
    df = df_of_clusters(answer.clusters)
    if answer.augmentation:
        P = Uncertain(answer.augmentation.values + errors.P, max_df=df)
        evidence = replace(evidence, P=P)
    if answer.naive_augmentation:
        untilted_P = Uncertain(answer.naive_augmentation.values + errors.untilted_P, max_df=df)
        evidence = replace(evidence, untilted_P=untilted_P)
    if G is not None:
        evidence = replace(evidence, G=Uncertain(G + errors.G, max_df=df))
    return evidence


# Moments from effective cell sizes


def make_moments(
    structural: Structural,
    *,
    G: Floats,
    P: Floats,
    columns: Sequence[str],
    cell_sizes: Mapping[str, float],
    left_out: Sequence[str],
    dispersion: float,
    rows: int,
    clusters: int | None,
) -> Moments:
    """Work out which directions a site answers for, and how precisely.

    G is (B + 1, k). P has only those of the structural `columns` that the site sent. `left_out`
    names the columns that it omits, and the cells that it lacks.
    """
    eta = structural.eta
    arms = len(structural.sample.analysis.arms)
    identity = np.eye(eta.rank)

    # The site counts as a simple random sample of the target's patients, with its cell sizes.
    weights = _weights_like_the_site(structural.sample, cell_sizes, left_out)
    information = eta.gram(weights[None])[0]
    P_in_basis, known = _augmentation_in_basis(structural, P, columns, weights)
    draws = eta.project(G) + P_in_basis

    # In an empty cell the site's models only guess, so no direction that rests on one counts.
    empty = _null_space(information, NO_INFORMATION * np.linalg.norm(information, 2))
    S = _null_space(identity - known + empty @ empty.T, NO_INFORMATION)
    is_complete = S.shape[1] == eta.rank
    seen = identity if is_complete else S @ S.T
    inverse_information = pseudo_inverse(known @ information @ known, NO_INFORMATION)

    # The first column of the basis is constant, so a constant outcome has moments in it alone.
    column_totals = seen @ eta.columns @ weights
    to_level = column_totals / arms / max(column_totals[0], 1e-300)
    return Moments(
        draws=draws,
        unit_covariance=arms**2 * seen @ inverse_information @ seen,
        dispersion=dispersion,
        unseen=identity - seen,
        empty=empty @ empty.T,
        level=float(to_level @ draws[0]),
        to_level=to_level,
        size=float(weights.sum()),
        cell_sizes=cell_sizes,
        rows=rows,
        df=df_of_clusters(clusters),
    )


def _weights_like_the_site(
    target: Sample, cell_sizes: Mapping[str, float], left_out: Sequence[str]
) -> Floats:
    """(arms × m,): weights on the target's rows in every arm, which sum to the site's cell sizes.

    A row has no weight if it is in a cell that the site lacks, or in none of a table's cells.
    """
    cells = possible_cells(target.analysis)
    shares = np.tile(target.shares, len(target.analysis.arms))
    empty_cells = [cells[name] for name in left_out if name in cells]
    if empty_cells:
        is_elsewhere = _cell_of_each_row(target, empty_cells) == len(empty_cells)
        shares = shares * is_elsewhere

    # Cells of the same columns make one table, and each table is a margin to rake to.
    tables: dict[tuple[str, ...], list[str]] = {}
    for name in cell_sizes:
        tables.setdefault(tuple(cells[name]), []).append(name)
    margins = []
    for names in tables.values():
        cell_of_row = _cell_of_each_row(target, [cells[name] for name in names])
        totals = np.array([*(cell_sizes[name] for name in names), 0])
        margins.append((cell_of_row, totals))
    return rake(shares, margins)


def _cell_of_each_row(target: Sample, cells: Sequence[Cell]) -> Integers:
    """(arms × m,): the position of each row's cell, or `len(cells)` if it is in none."""
    rows = len(target.shares)
    index = np.full((len(target.analysis.arms), rows), len(cells))
    for position, cell in enumerate(cells):
        (_, arm), *levels = cell.items()
        inside = np.ones(rows, dtype=bool)
        for column, level in levels:
            inside &= target.columns[column] == level
        index[arm, inside] = position
    return index.ravel()


def _augmentation_in_basis(
    structural: Structural, P: Floats, columns: Sequence[str], weights: Floats
) -> tuple[Floats, Floats]:
    """P_m (B + 1, k) in the orthonormal basis, and the projection on to where it is known.

    It is known in the columns that were sent. It is also known, to be 0, in any direction that
    concerns only subgroups which the site lacks in every arm.
    """
    eta = structural.eta
    target = structural.sample
    names = target.analysis.structural.names
    sent = [names.index(name) for name in columns]
    padded = np.zeros((len(P), len(names)))
    padded[:, sent] = P
    totals = eta.standardise(padded)[:, sent]
    directions = eta.loadings[:, sent]

    has_subgroup = np.sum(target.by_arm(weights[None]), axis=0)[0] > 0
    if len(sent) < eta.rank and not has_subgroup.all():
        in_every_arm = structural.shares * np.tile(has_subgroup, len(target.analysis.arms))
        lacking = _null_space(eta.gram(in_every_arm[None])[0], NO_INFORMATION)
        directions = np.hstack([directions, lacking])
        if np.linalg.matrix_rank(directions, NO_INFORMATION) == directions.shape[1]:
            # It omits that modifier altogether, so its weights summed to the whole target's.
            totals = totals * (target.shares @ has_subgroup)
        totals = np.hstack([totals, np.zeros((len(totals), lacking.shape[1]))])
    to_basis = np.linalg.pinv(directions, NO_INFORMATION)
    return totals @ to_basis, directions @ to_basis


def _null_space(matrix: Floats, tolerance: float) -> Floats:
    """Orthonormal columns, for the eigenvalues of a symmetric matrix that count as 0."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, values <= tolerance])


# What several sites' moments say together


def with_moderated_dispersions(
    analysis: Analysis, by_site: Mapping[str, Moments]
) -> dict[str, Moments]:
    """Draw each site's φ towards the mean of all. With events it is at least 1."""
    if not by_site:
        return {}
    pooled = np.average(
        [moments.dispersion for moments in by_site.values()],
        weights=[moments.rows for moments in by_site.values()],
    )
    least = 1 if analysis.kind.has_events else 1e-200
    moderated = {}
    for site, moments in by_site.items():
        total = moments.rows * moments.dispersion + DISPERSION_PRIOR * pooled
        dispersion = float(total / (moments.rows + DISPERSION_PRIOR))
        moderated[site] = replace(moments, dispersion=max(dispersion, least))
    return moderated


def smoothed_level(structural: Structural, sites: Sequence[Moments]) -> float:
    """The sites' mean outcome, with half an event added so that its link is finite."""
    kind = structural.sample.analysis.kind
    sizes = np.array([site.size for site in sites])
    size = float(sizes.sum())
    total = float(sizes @ [site.level for site in sites])
    if not kind.has_events:
        return total / size
    if kind.is_risk:
        return (float(np.clip(total, 0, size)) + 0.5) / (size + 1)
    return (max(total, 0) + 0.5) / size


def sees_every_direction(sites: Sequence[Moments]) -> bool:
    """Whether the sites between them have every cell and every column of the structural model."""
    unseen = np.mean([site.unseen for site in sites], axis=0)
    return bool(np.linalg.eigvalsh(unseen).max() < 1 - 1e-9)
