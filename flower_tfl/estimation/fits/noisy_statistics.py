"""What can be learnt from noisy sums of a site's rows. It can import no table.

`NoisySums` is all that a private fit can ask, and `privacy/private/noisy_sums.py` answers. On it
are built means over patients, each variable's distribution, and a solver of estimating equations.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.study.design import Columns, Model
from flower_tfl.study.plan import Study

# What may be asked of the rows


@dataclass(frozen=True, eq=False)
class Rows:
    """Some patients' rows, each patient's together. Arrays are (quantities, rows).

    starts  where each patient's rows begin; None if every row is a patient
    """

    columns: Columns
    size: int
    starts: Integers | None = None
    _designs: dict[Model, Floats] = field(default_factory=dict)

    def design(self, model: Model) -> Floats:
        if model not in self._designs:
            self._designs[model] = model.matrix(self.columns, self.size)
        return self._designs[model]

    def by_patient(self, values: Floats) -> Floats:
        """(q, patients): the sums over each patient's rows."""
        return values if self.starts is None else np.add.reduceat(values, self.starts, axis=1)

    @cached_property
    def rows_of_patient(self) -> Integers:
        """(rows,): how many its patient has."""
        if self.starts is None:
            return np.ones(self.size, dtype=np.intp)
        counts = np.diff(self.starts, append=self.size)
        return np.repeat(counts, counts)


PatientVectors = Callable[[Rows], Floats]
"""(q, patients). A patient's vector may depend on their own rows, and on nobody else's.

That must hold to the last bit, since a study's formulas can magnify rounding without limit. BLAS,
`einsum` and `sum` choose their order of addition by the number of rows and by a row's place among
them. So whatever is summed within a row goes through the three functions below.
"""


def sum_by_row(values: Floats) -> Floats:
    """(rows,): the sum of each row's quantities, added first to last."""
    total = np.zeros(values.shape[1])
    for quantity in values:
        total += quantity
    return total


def product_by_row(coefficients: Floats, values: Floats) -> Floats:
    """`coefficients @ values` for a vector or a matrix of coefficients, added first to last."""
    if coefficients.ndim == 1:
        return sum_by_row(coefficients[:, None] * values)
    products = np.zeros((len(coefficients), values.shape[1]))
    for product, row in zip(products, coefficients, strict=True):
        used = np.flatnonzero(row)  # a standardising matrix is triangular
        product[:] = sum_by_row(row[used, None] * values[used])
    return products


def lengths(vectors: Floats) -> Floats:
    """(rows,): the Euclidean length of each row's vector."""
    return np.sqrt(sum_by_row(vectors * vectors))


class NoisySums(Protocol):
    """`share` is of the message's budget, and `left` is the share that is still unspent."""

    @property
    def has_repeated_rows(self) -> bool:
        """Whether the site's policy names a `patient_id`, whatever the rows hold."""

    @property
    def left(self) -> float: ...

    def noisy_sum(self, vectors: PatientVectors, bound: float, share: float) -> Floats: ...

    def noise_sd(self, bound: float, share: float) -> float:
        """Of each entry of such a sum."""


# Noisy means over a site's patients, however many rows each has.


RowVectors = Callable[[Rows], Floats]
"""(q, rows). A row's vector may depend on that row alone."""

ROW_COUNTS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128])
"""The bins of a histogram of rows for each patient. They are few, since each gets noise."""

SHARE_FOR_ROW_COUNTS = 0.04


@dataclass(frozen=True)
class NoisyMeans:
    """A row counts as 1 / `full_rows` of a patient, or less if its patient has more rows than that.

    So a patient's vector is no longer than the longest of their rows'. `patients` is the noisy
    count in those terms.
    """

    sums: NoisySums
    full_rows: int = 1
    patients: float = 1

    def of_patients(self, rows: Rows, values: Floats) -> Floats:
        if rows.starts is None:
            return values
        return rows.by_patient(values / np.maximum(rows.rows_of_patient, self.full_rows))

    def mean(self, vectors: RowVectors, bound: float, share: float) -> Floats:
        total = self.sums.noisy_sum(
            lambda rows: self.of_patients(rows, vectors(rows)), bound, share
        )
        return total / self.patients

    def noise_sd(self, bound: float, share: float) -> float:
        return self.sums.noise_sd(bound, share) / self.patients


def count_patients(sums: NoisySums, share: float) -> NoisyMeans:
    means = NoisyMeans(sums, _usual_rows(sums) if sums.has_repeated_rows else 1)
    (count,) = means.mean(lambda rows: np.ones((1, rows.size)), 1, share)
    return replace(means, patients=max(float(count), 1))


def _usual_rows(sums: NoisySums) -> int:
    """The rows of a patient, up to which nine in ten of all rows lie, from a noisy histogram."""

    def in_bins(rows: Rows) -> Floats:
        bins = np.searchsorted(ROW_COUNTS[:-1], rows.rows_of_patient)
        return rows.by_patient(indicators(bins, len(ROW_COUNTS)) / rows.rows_of_patient)

    counts = sums.noisy_sum(in_bins, 1, SHARE_FOR_ROW_COUNTS)
    is_seen = counts > 3 * sums.noise_sd(1, SHARE_FOR_ROW_COUNTS) + 0.5
    total = np.cumsum(counts * is_seen * ROW_COUNTS)
    return int(ROW_COUNTS[np.searchsorted(total, 0.9 * total[-1])])


def indicators(levels: np.ndarray, count: int) -> Floats:
    """(count, rows)"""
    return np.asarray(levels == np.arange(count)[:, None], dtype=float)


def outer_products(vectors: Floats) -> Floats:
    """The lower triangle of each v v', scaled so that its length is that of v, squared."""
    first, second = np.tril_indices(len(vectors))
    scale = np.where(first == second, 1, math.sqrt(2))[:, None]
    return np.asarray(vectors[first] * vectors[second] * scale)


def from_triangle(entries: Floats) -> Floats:
    """The symmetric matrix for a sum of `outer_products`."""
    size = math.isqrt(2 * len(entries))
    first, second = np.tril_indices(size)
    matrix = np.zeros((size, size))
    scaled = entries / np.where(first == second, 1, math.sqrt(2))
    matrix[first, second] = matrix[second, first] = scaled
    return matrix


# Each variable's noisy distribution, and generated rows that follow it.
#
# Those rows are nobody's. They stand in for the site's wherever a design must be standardised or a
# bound chosen, so that neither costs any of the budget.


SD_PER_DEVIATION = math.sqrt(math.pi / 2)
"""For a normal distribution, the SD over the mean absolute deviation."""

LEAST_SD_OF_FLAG = 0.15
"""That of a 0/1 column which about 2% have. A rarer one would make its patients' rows very long."""

MOST_ROUNDS = 6
"""Of measuring SDs. Two are planned for, and very loose caps take the rest from what is left."""

GROUP_WEIGHTS = (0.96, 0.04, 1e-6)
"""Of generated rows that are typical; that have any levels; and that have any values at all. The
last two see to it that every column of a design varies."""


@dataclass(frozen=True)
class Amount:
    low: float
    high: float
    mean: float
    sd: float


@dataclass(frozen=True, eq=False)
class Marginals:
    """`shares` are of a categorical variable's levels.

    Unless it `is_settled`, some variable fills so little of its caps that its SD was not found.
    """

    shares: dict[str, Floats]
    amounts: dict[str, Amount]
    is_settled: bool = True


def range_of(study: Study, name: str) -> tuple[float, float]:
    low, high = study.caps.get(name, (0, 1))
    if name == study.outcome and study.family == "count":
        low = max(low, 0)
    return low, high


def noisy_marginals(
    study: Study, names: Sequence[str], means: NoisyMeans, share: float
) -> Marginals:
    """Every noisy figure is drawn towards a prior guess, by as much as its noise warrants."""
    sizes = {name: len(study.levels_of(name)) for name in names if name not in study.caps}
    measured = [name for name in names if name in study.caps]
    low, high = np.reshape([range_of(study, name) for name in measured], (-1, 2)).T
    middle = (low + high) / 2
    half = np.maximum(high - low, 1e-300) / 2

    def centred(rows: Rows) -> Floats:
        levels = [indicators(rows.columns[name], k) - 1 / k for name, k in sizes.items()]
        return np.vstack([_standardised(rows, measured, middle, half), *levels])

    bound = math.sqrt(len(measured) + sum(1 - 1 / k for k in sizes.values()))
    first = share / 3 if measured else share
    noise = means.noise_sd(bound, first)
    shrunken = means.mean(centred, bound, first) * _gain(0.4, noise)
    error = noise * math.sqrt(_gain(0.4, noise))
    offsets, *by_level = np.split(shrunken, np.cumsum([len(measured), *sizes.values()])[:-1])
    shares = {}
    for (name, k), excess in zip(sizes.items(), by_level, strict=True):
        floored = np.maximum(excess + 1 / k, max(error, 0.002))
        shares[name] = floored / floored.sum()
    if not measured:
        return Marginals(shares, {})
    start = middle + half * np.clip(offsets, -1, 1)
    centre, sd, is_settled = _refined(means, measured, (low, high), start, error * half, first)
    amounts = map(Amount, low, high, centre, sd)
    return Marginals(shares, dict(zip(measured, amounts, strict=True)), is_settled)


def _refined(
    means: NoisyMeans,
    names: list[str],
    caps: tuple[Floats, Floats],
    centre: Floats,
    error: Floats,
    share: float,
) -> tuple[Floats, Floats, bool]:
    """Means and SDs. Each round spends `share`, and measures in the last one's SDs."""
    low, high = caps
    bound = math.sqrt(2.4 * len(names) + 1)
    noise = means.noise_sd(bound, share)
    sd = np.maximum(high - low, 1e-300) / 5
    least = np.where((low == 0) & (high == 1), LEAST_SD_OF_FLAG, sd / 400)
    for done in range(1, MOST_ROUNDS + 1):

        def deviations(rows: Rows, centre: Floats = centre, sd: Floats = sd) -> Floats:
            z = _standardised(rows, names, centre, sd)
            return np.vstack([z, np.abs(z)])

        offset, deviation = np.split(means.mean(deviations, bound, share), 2)
        gain = _gain(np.hypot(error / sd, np.abs(offset) / 2), noise)
        centre = centre + sd * gain * offset
        error = sd * noise * np.sqrt(gain)
        margin = np.clip(error / 2, 1e-6 * (high - low), (high - low) / 2)
        centre = np.clip(centre, low + margin, high - margin)
        ratio = 1 + _gain(0.5, noise) * (SD_PER_DEVIATION * deviation - 1)
        sd = sd * np.clip(ratio, min(max(noise, 0.02), 1), 2.5)
        sd = np.maximum(np.minimum(sd, np.sqrt((centre - low) * (high - centre))), least)
        is_settled = bool(np.all((deviation > min(0.55, 0.8 - 1.5 * noise)) | (sd == least)))
        if is_settled and done >= 2:
            break
    return centre, sd, is_settled


def _gain(prior_sd: Floats | float, noise: float) -> Floats:
    """The share of a noisy figure to believe, under a normal prior."""
    return np.asarray(prior_sd**2 / (prior_sd**2 + noise**2))


def _standardised(rows: Rows, names: list[str], centre: Floats, scale: Floats) -> Floats:
    values = np.reshape([rows.columns[name] for name in names], (len(names), rows.size))
    return np.asarray((values - centre[:, None]) / scale[:, None])


@dataclass(frozen=True, eq=False)
class Standardised:
    """A design, with columns that are orthonormal over the generated rows. The first is 1."""

    model: Model
    matrix: Floats

    def __call__(self, rows: Rows) -> Floats:
        return product_by_row(self.matrix, rows.design(self.model))

    @property
    def width(self) -> int:
        return len(self.matrix)


@dataclass(frozen=True, eq=False)
class Generated:
    """Rows with independent variables, and their weights, which sum to 1."""

    rows: Rows
    weights: Floats

    def standardised(self, model: Model, weights: Floats | float = 1) -> Standardised:
        weighted = self.weights * weights
        basis = orthonormalise(self.rows.design(model).copy(), weighted / weighted.sum())
        return Standardised(model, basis.to_design(np.eye(basis.rank)))


def generate(marginals: Marginals, models: Sequence[Model]) -> Generated:
    """Rows that follow the marginals, less any for which a model's transform has no value."""
    size = max(160, 6 * max(len(model.names) for model in models))
    random = np.random.default_rng(0)
    columns: dict[str, Floats] = {}
    for name, shares in marginals.shares.items():
        even = (np.arange(2 * size) + 0.5) / (2 * size)
        typical = np.searchsorted(np.cumsum(shares)[:-1], random.permutation(even))
        columns[name] = np.append(typical, random.integers(len(shares), size=2 * size)) * 1.0
    for name, amount in marginals.amounts.items():
        width = max(amount.high - amount.low, 1e-300)
        mean = float(np.clip((amount.mean - amount.low) / width, 1e-9, 1 - 1e-9))
        precision = max(mean * (1 - mean) / max(amount.sd / width, 1e-9) ** 2 - 1, 0.1)
        a, b = np.array([mean, 1 - mean]) * max(precision, 0.05 / min(mean, 1 - mean))
        unit = np.append(random.beta(a, b, 3 * size), random.random(size))
        columns[name] = amount.low + width * unit
    weights = np.repeat(np.array(GROUP_WEIGHTS) / [2, 1, 1], [2 * size, size, size])
    rows = Rows(columns, 4 * size)
    usable = np.all([np.isfinite(rows.design(model)).all(axis=0) for model in models], axis=0)
    if not usable.all():
        rows = Rows({name: values[usable] for name, values in columns.items()}, int(usable.sum()))
    return Generated(rows, weights[usable] / weights[usable].sum())


# Solving an estimating equation from noisy values of it.
#
# Each step is a Kalman filter's update: a Newton step where the noise is small, and an average of
# the steps so far, drawn towards 0, where it is large. The equations are in units that make their
# slope about the identity. Secants correct that, so no Hessian is paid for.


USUAL_SLOPE = 0.8
"""Under 1, since long rows are weighted down."""

LONGEST_STEP = 1.0
"""In standard units, so that one very noisy score cannot throw θ far off."""


@dataclass(frozen=True, eq=False)
class NoisyFit:
    """`variance` is the mean of its coefficients'. `shrinkage` is that over the prior's."""

    theta: Floats
    variance: float
    shrinkage: float


def solve_noisily(
    means: NoisyMeans,
    scores: Callable[[Floats, Rows], Floats],
    size: int,
    bound: float,
    share: float,
) -> NoisyFit:
    """The θ at which the mean of the rows' scores (size, rows) is 0."""
    steps = int(np.clip(4 + 2 * math.log2(0.1 / means.noise_sd(bound, share)), 4, 14))
    noise = means.noise_sd(bound, share / steps) ** 2 + 1 / means.patients
    identity = np.eye(size)
    prior = min(0.35**2, 1.5 / size)  # the variance of each coefficient
    covariance: Floats = prior * identity
    slope: Floats = USUAL_SLOPE * identity
    theta: Floats = np.zeros(size)
    step: Floats = np.zeros(size)
    earlier: Floats = np.zeros(size)
    for _ in range(steps):
        score = means.mean(partial(scores, theta), bound, share / steps)
        slope = _with_secant(slope, step, earlier - score, noise)
        # The slope may be wrong, so a long step adds doubt.
        covariance = covariance + float(step @ step) / (8 * size) * identity
        spread = slope @ covariance @ slope + noise * identity
        gain: Floats = np.linalg.solve(spread, slope @ covariance).T
        earlier = score
        step = gain @ score
        step *= LONGEST_STEP / max(float(np.linalg.norm(step)), LONGEST_STEP)
        theta = theta + step
        covariance = covariance - gain @ slope @ covariance
    variance = float(np.trace(covariance)) / size
    return NoisyFit(theta, variance, min(variance / prior, 1))


def _with_secant(slope: Floats, step: Floats, fall: Floats, noise: float) -> Floats:
    """Powell's symmetric update, damped where the step is short beside the noise."""
    length = float(step @ step)
    if not length:
        return slope
    miss = (fall - slope @ step) * length / (length + 8 * noise * math.sqrt(len(step)))
    change = (
        np.outer(miss, step) + np.outer(step, miss) - miss @ step * np.outer(step, step) / length
    )
    values, vectors = np.linalg.eigh(slope + change / length)
    return np.asarray(vectors * np.clip(values, 0.1, 10) @ vectors.T)
