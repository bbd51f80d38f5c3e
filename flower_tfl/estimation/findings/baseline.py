"""A site's baseline table by arm, and the balance between its arms. Nothing is withheld yet."""

import numpy as np

from flower_tfl.estimation.findings.records import Balance, Characteristic
from flower_tfl.estimation.samples.cells import crosstab, is_categorical
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.study.formula import Factor


def in_each_arm(sample: Sample) -> Mask:
    """(arms, m)"""
    return np.array([sample.arm == arm for arm in range(len(sample.analysis.arms))])


def baseline_table(sample: Sample, with_outcome: bool) -> list[Characteristic]:
    study, members = sample.study, in_each_arm(sample)
    columns = [name for name in study.adjusters if name not in sample.lacking]
    if with_outcome:
        columns.append(study.outcome)
    if with_outcome and sample.analysis.follow_up == "time":
        columns.append(str(study.time))
    return [row for name in columns for row in _describe(sample, name, members)]


def balance_table(sample: Sample, weighted: Floats) -> list[Balance]:
    """`weighted` (arms, m) are the inverse probability weights in each arm."""
    arms = in_each_arm(sample) * sample.shares
    present = [name for name in sample.study.adjusters if name not in sample.lacking]
    return [row for name in present for row in _balance(sample, name, arms, weighted)]


def moments(design: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Means and variances (groups, columns) under each row of weights, of one variable's values."""
    if (gaps := np.isnan(design[0])).any():
        design, weights = np.where(gaps, 0, design), weights * ~gaps
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)  # an arm can be empty
    means = shares @ design.T
    variances = [
        (design - mean[:, None]) ** 2 @ row for mean, row in zip(means, shares, strict=True)
    ]
    return means, np.array(variances) * (np.ptp(design, axis=1) > 0)


def _describe(sample: Sample, column: str, members: Mask) -> list[Characteristic]:
    """`members` (arms, m) says who is in each arm. All but the counts use the sample weights."""
    if is_categorical(sample, Factor(column)):
        table = crosstab(sample, [sample.study.treatment, column])
        counts = table.counts.astype(int).reshape(len(members), -1)
        weights = np.bincount(table.cell, sample.shares, counts.size).reshape(counts.shape)
        shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        return [
            Characteristic(
                column=column,
                level=level,
                counts=counts[:, index].tolist(),
                weighted_shares=[] if sample.weight is None else shares[:, index].tolist(),
            )
            for index, level in enumerate(table.labels[column])
        ]
    values = sample.columns[column]
    missing = (members & np.isnan(values)) @ sample.counts
    members = members & ~np.isnan(values)
    means, variances = moments(values[None], members * sample.shares)
    rows = members @ sample.counts
    sds = np.sqrt(variances[:, 0] * rows / np.maximum(rows - 1, 1))
    return [
        Characteristic(
            column=column,
            level=None,
            means=means[:, 0].tolist(),
            sds=sds.tolist(),
            missing=missing.astype(int).tolist() if missing.any() else [],
        )
    ]


def shown_columns(sample: Sample, column: str) -> slice:
    """The columns of a variable's profile that say something: of two levels, the second."""
    return slice(2 if len(sample.study.levels.get(column, ())) == 2 else 1, None)


def in_sds(gaps: Floats, variances: Floats) -> list[float | None]:
    return [
        float(gap / np.sqrt(variance)) if variance > 0 else None
        for gap, variance in zip(gaps, variances, strict=True)
    ]


def _balance(sample: Sample, column: str, arms: Floats, weighted: Floats) -> list[Balance]:
    model, shown = sample.study.profile([column]), shown_columns(sample, column)
    means, variances = moments(sample.unfilled(model)[shown], np.vstack([arms, weighted]))
    pooled = variances[: len(arms)].mean(axis=0)
    gaps = (
        one[1:] - one[0] for one in np.split(means, 2)
    )  # of the arms, the widest from the control
    before, after = (
        in_sds(np.take_along_axis(gap, np.abs(gap).argmax(0)[None], 0)[0], pooled) for gap in gaps
    )
    return [
        Balance(term=term, column=column, before=one, after=other)
        for term, one, other in zip(model.names[shown], before, after, strict=True)
    ]
