"""Each variable's noisy distribution, and generated rows that follow it.

Those rows are nobody's. They stand in for the site's wherever a design must be standardised or a
bound chosen, so that neither costs any of the budget.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.private.interface import Rows, product_by_row
from flower_tfl.estimation.private.means import NoisyMeans, indicators
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study

SD_PER_DEVIATION = math.sqrt(math.pi / 2)
"""For a normal distribution, the SD over the mean absolute deviation."""

LEAST_SD_OF_FLAG = 0.15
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
    return max(low, 0) if name == study.outcome and study.family == "count" else low, high


def noisy_marginals(
    study: Study, names: Sequence[str], means: NoisyMeans, share: float
) -> Marginals:
    """Every noisy figure is drawn towards a prior guess, by as much as its noise warrants."""
    sizes = {name: len(study.levels_of(name)) for name in names if name not in study.caps}
    measured = [name for name in names if name in study.caps]
    low, high = np.reshape([range_of(study, name) for name in measured], (-1, 2)).T
    middle, half = (low + high) / 2, np.maximum(high - low, 1e-300) / 2

    def centred(rows: Rows) -> Floats:
        levels = [indicators(rows.columns[name], k) - 1 / k for name, k in sizes.items()]
        return np.vstack([_standardised(rows, measured, middle, half), *levels])

    bound = math.sqrt(len(measured) + sum(1 - 1 / k for k in sizes.values()))
    first = share / 3 if measured else share
    noise = means.noise_sd(bound, first)
    found = means.mean(centred, bound, first) * _gain(0.4, noise)
    error = noise * math.sqrt(_gain(0.4, noise))
    offsets, *by_level = np.split(found, np.cumsum([len(measured), *sizes.values()])[:-1])
    shares = {}
    for (name, k), own in zip(sizes.items(), by_level, strict=True):
        floored = np.maximum(own + 1 / k, max(error, 0.002))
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
    (low, high), bound = caps, math.sqrt(2.4 * len(names) + 1)
    noise, sd = means.noise_sd(bound, share), np.maximum(high - low, 1e-300) / 5
    least = np.where((low == 0) & (high == 1), LEAST_SD_OF_FLAG, sd / 400)
    for done in range(1, MOST_ROUNDS + 1):

        def deviations(rows: Rows, centre: Floats = centre, sd: Floats = sd) -> Floats:
            z = _standardised(rows, names, centre, sd)
            return np.vstack([z, np.abs(z)])

        offset, deviation = np.split(means.mean(deviations, bound, share), 2)
        gain = _gain(np.hypot(error / sd, np.abs(offset) / 2), noise)
        centre, error = centre + sd * gain * offset, sd * noise * np.sqrt(gain)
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
        own = self.weights * weights
        basis = orthonormalise(self.rows.design(model).copy(), own / own.sum())
        return Standardised(model, basis.to_design(np.eye(basis.rank)))


def generate(marginals: Marginals, models: Sequence[Model]) -> Generated:
    """Without any row for which one of the models' transforms has no value."""
    size = max(160, 6 * max(len(model.names) for model in models))
    random, columns = np.random.default_rng(0), dict[str, Floats]()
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
