"""A site's models on its rows: their cells, their designs, and the memory that fitting needs.

`OverArms`, which solves M(β) for `structural.py`, is here too, since it works cell by cell.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from flower_tfl import limits, memory
from flower_tfl.errors import InputError
from flower_tfl.estimation.samples.compute import Fit
from flower_tfl.estimation.samples.sample import Key, Sample
from flower_tfl.numerics import uncertain
from flower_tfl.numerics.arrays import Floats, Integers, Mask, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.censoring import RiskSets, risk_sets
from flower_tfl.numerics.equations import Equations, Solution, as_start
from flower_tfl.numerics.families import IDENTITY, Family
from flower_tfl.numerics.solver import Condensed, condense
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.study.design import MISSING, Model, Role
from flower_tfl.study.formula import Factor, Term

# The groups of patients that a model's terms tell apart.


AT_THE_HORIZON = ("free of events", "event", "censored early", "competing event")


@dataclass(frozen=True)
class Crosstab:
    """Rows by every level of some columns, the reference too. cell (m,); counts (cells,).

    A column with missing values has a last level for them.
    """

    labels: dict[str, tuple[str, ...]]
    cell: Integers
    counts: Floats

    @property
    def is_missing(self) -> Mask:
        """(cells,): those of patients who lack a value."""
        places = np.indices([len(labels) for labels in self.labels.values()]).reshape(
            -1, len(self.counts)
        )
        lacking = [
            np.array(labels)[place] == MISSING
            for labels, place in zip(self.labels.values(), places, strict=True)
        ]
        return reduce(np.logical_or, lacking, np.zeros(len(self.counts), dtype=bool))

    def levels(self, index: int) -> dict[str, str]:
        places = np.unravel_index(index, [len(labels) for labels in self.labels.values()])
        pairs = zip(self.labels.items(), places, strict=True)
        return {column: labels[place] for (column, labels), place in pairs}

    def names(self, which: Mask) -> list[str]:
        return [
            ":".join(f"{column}[{level}]" for column, level in self.levels(int(index)).items())
            for index in np.flatnonzero(which)
        ]


def is_categorical(sample: Sample, factor: Factor) -> bool:
    """Declared under [levels], or holding nothing but 0 and 1."""
    study = sample.study
    if factor.column in study.levels or (factor.column == study.outcome and study.horizon):
        return True
    values = sample.columns[factor.column]
    if not factor.is_plain or not (values[0] in (0, 1) or np.isnan(values[0])):
        return False
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def crosstab(sample: Sample, columns: list[str]) -> Crosstab:
    """Cross some categorical columns. The first varies slowest."""
    labels = {}
    cell = np.zeros(len(sample.counts), dtype=np.intp)
    size = 1
    for column in columns:
        levels, values = _levels(sample, column)
        missing = np.isnan(values)
        if missing.any():
            values = np.where(missing, len(levels), values)
            levels = (*levels, MISSING)
        labels[column] = levels
        cell = cell * len(levels) + values.astype(np.intp)
        size *= len(levels)
    return Crosstab(labels, cell, np.bincount(cell, sample.counts, size).astype(float))


def _levels(sample: Sample, column: str) -> tuple[tuple[str, ...], Floats]:
    """A time to an event is tabulated by how things stand at the horizon."""
    study = sample.study
    values = sample.columns[column]
    if column != study.outcome or study.horizon is None:
        return study.levels_of(column), values
    early = sample.columns[str(study.time)] <= study.horizon
    status = np.select(
        [~sample.outcomes.known, early & (values == 1), early & (values > 1)], [2, 1, 3]
    )
    return AT_THE_HORIZON[: 3 + (len(study.levels_of(column)) > 2)], status.astype(float)


def grouped(
    sample: Sample, index: Integers, labels: tuple[str, ...], by_arm: bool = False
) -> Crosstab:
    """The table of any grouping of the rows."""
    table = crosstab(sample, [sample.study.treatment] if by_arm else [])
    cell = table.cell * len(labels) + index
    counts = np.bincount(cell, sample.counts, len(table.counts) * len(labels))
    return Crosstab(table.labels | {"": labels}, cell, counts.astype(float))


def crosstabs(sample: Sample, terms: tuple[Term, ...]) -> Iterator[tuple[Term, Crosstab]]:
    """For each term with a categorical factor, the table of those factors."""
    for term in terms:
        if columns := [factor.column for factor in term if is_categorical(sample, factor)]:
            yield term, crosstab(sample, columns)


def structural_tables(sample: Sample, model: Model | None = None) -> list[Crosstab]:
    """The arms crossed with each categorical modifier, or the arms alone if there is none.

    `model` is what a site has left of the structural model.
    """
    treatment = sample.study.treatment
    crossed = {
        tuple(factor.column for factor in term[1:] if is_categorical(sample, factor)): None
        for term in (model or sample.analysis.structural).terms
        if term[0].column == treatment
    }
    finest = [group for group in crossed if not any(set(group) < set(other) for other in crossed)]
    return [crosstab(sample, [treatment, *columns]) for columns in finest]


# A site's models on its own rows.


SENT: tuple[Role, ...] = ("structural", "outcome", "tilting")
"""The models with columns in a message."""


@dataclass(frozen=True, eq=False)
class Designs:
    """`bases` holds the columns of ρ, π, g and W, each made orthonormal.

    `left_out` are the columns that the site's message omits.
    """

    name: str
    sample: Sample
    models: dict[Role, Model]
    bases: dict[Role, Basis]
    left_out: tuple[str, ...] = ()

    @cached_property
    def eta(self) -> Floats:
        """(k, m): η(X, A)."""
        return self.sample.design(self.models["structural"])

    @cached_property
    def cell_tables(self) -> list[Crosstab]:
        return structural_tables(self.sample, self.models["structural"])

    @cached_property
    def risk_sets(self) -> RiskSets:
        """Of being censored, within each arm."""
        study = self.sample.study
        columns = self.sample.columns
        censored = columns[study.outcome] == 0
        return risk_sets(columns[str(study.time)], censored, self.sample.arm, study.horizon or 0)

    @property
    def width(self) -> int:
        """The most parameters of any model."""
        return max(basis.rank for basis in self.bases.values())


Regress = Callable[[Designs, Role, Family, Floats, Floats, Fit | None], Fit]
"""Fits one of a site's models to a response, under weights, from a start."""


def by_likelihood(
    site: Designs, role: Role, family: Family, response: Floats, c: Floats, start: Fit | None
) -> Fit:
    return site.sample.regress(family, site.bases[role], response, c, start)


def make_designs(
    sample: Sample,
    site: str,
    left_out: tuple[str, ...] = (),
    instead: Mapping[Role, Model] | None = None,
    /,
    **given: Basis,
) -> Designs:
    """With the site's own formulas, where the study has any. Equal models share one basis."""
    study = sample.study
    models = {role: study.model(role, site) for role in sample.analysis.roles}
    models |= {role: models[role].without(left_out) for role in SENT if role in models}
    models |= instead or {}
    needed = dict.fromkeys(model for role, model in models.items() if role not in given)
    made = {model: sample.basis(model) for model in needed}
    bases = {role: given.get(role) or made[model] for role, model in models.items()}
    return Designs(site, sample, models, bases, left_out)


# One equation with many right-hand totals, solved in every replicate.


@dataclass(frozen=True, eq=False)
class OverArms:
    """mean[Σ_a z l⁻¹(z'θ)] = totals, where `basis` holds the structural model's z for every arm."""

    sample: Sample
    family: Family
    basis: Basis

    def solve(
        self, task: str, totals: Mapping[Key, Floats], neighbour: Floats | None
    ) -> dict[Key, Floats]:
        """θ (B + 1, r) for each of the totals, where the full data give a finite one.

        `neighbour` is a solution for similar totals, to start from.
        """
        if not totals:
            return {}
        full = self.in_full_data(np.array([draws[0] for draws in totals.values()]))
        keys = [key for key, regular in zip(totals, full.regular, strict=True) if regular]
        full = full.take(np.flatnonzero(full.regular))
        stacked = np.array([totals[key] for key in keys])

        def block(positions: slice, weights: Floats) -> dict[Key, Floats]:
            theta = full.theta[:, None]
            if positions.start:
                near = None if neighbour is None else (neighbour[0], neighbour[positions])
                theta = self._in_replicates(self._tiled(weights), stacked[:, positions], full, near)
            return dict(zip(keys, theta, strict=True))

        return self.sample.replicate(task, block, self.basis.rank) if keys else {}

    def in_full_data(self, totals: Floats) -> Solution:
        """A solution for each row of totals."""
        shares = self._tiled(self.sample.shares)
        return self._solve(np.broadcast_to(shares, (len(totals), len(shares))), totals, None)

    def _in_replicates(
        self, weights: Floats, totals: Floats, full: Solution, near: tuple[Floats, Floats] | None
    ) -> Floats:
        """(totals, b, r). `near` is the neighbour in the data, and in these replicates."""
        theta = np.full(totals.shape, np.nan)
        start = None
        if self._condensed:
            moved = np.zeros(totals.shape[1:]) if near is None else np.nan_to_num(near[1] - near[0])
            starts = full.theta[:, None] + moved
            theta = self._condensed.solve(self.family, weights, totals, starts, self.sample.unit)
        elif near is not None and len(totals) > 1:
            start = as_start(self.family, self.basis, weights, near[1])
        left = ~finite_rows(theta) & (finite_rows(totals) | (self._condensed is None))
        for index in np.flatnonzero(left.any(axis=1)):
            rest = slice(None) if left[index].all() else left[index]
            solved = self._solve(weights[rest], totals[index, rest], start or full.one(int(index)))
            theta[index, rest] = masked(solved.theta, solved.regular)
        return theta

    @cached_property
    def _condensed(self) -> Condensed | None:
        """The audit engine takes the rows as they are."""
        sample = self.sample
        if self.family is IDENTITY or sample.compute.engine != "batched":
            return None
        cell = np.zeros(len(sample.counts), dtype=np.intp)
        for name in sample.analysis.structural.variables:
            if is_categorical(sample, Factor(name)):
                crossed = cell * limits.LEVELS + sample.columns[name]
                _, cell = np.unique(crossed, return_inverse=True)  # only the cells that occur
        arms = len(sample.analysis.arms)
        return condense(self.basis, (cell * arms + np.arange(arms)[:, None]).ravel())

    def _tiled(self, weights: Floats) -> Floats:
        return np.tile(weights, len(self.sample.analysis.arms))

    def _solve(self, weights: Floats, totals: Floats, start: Solution | None) -> Solution:
        equations = Equations(self.family, self.basis, weights, totals, unit=self.sample.unit)
        return self.sample.compute.solve(equations, start)


# Whether a site's fits will go into its memory, and the slower way that needs less.


CHUNKED_CELLS = 2**21
"""Beyond so many values, a source's designs are not kept, if it has no replicates to fit."""


def is_large(rows: int, columns: int) -> bool:
    return rows * columns > CHUNKED_CELLS


def within_memory(sample: Sample, place: str, as_target: bool = False) -> Sample:
    """The sample, chunked if it is large and can be. Raises Refusal if memory is too short."""
    has_replicates = as_target or sample.analysis.sends_replicates
    if not has_replicates and is_large(len(sample.counts), len(sample.columns)):
        sample = replace(sample, chunked=True)
    hint = (
        "" if as_target or not has_replicates else ' With exchange = "summary" it needs much less.'
    )
    try:
        need = 8 * _values_held(sample, as_target, has_replicates)
        memory.require(need, f"fitting its {sample.rows:,} rows", memory.ADVICE + hint)
    except InputError as error:
        raise Refusal(reason("data_unreadable"), f"{place}: {error}") from None
    return sample


def _values_held(sample: Sample, as_target: bool, has_replicates: bool) -> float:
    """The most numbers held at once, beside the table: a little over what was measured."""
    analysis = sample.analysis
    study = sample.study
    rows = len(sample.counts)
    contrasts = len(analysis.contrasts)
    weighted = analysis.follow_up is not None
    terms, outcome = (len(study.model(role).names) for role in ("structural", "outcome"))
    per_row = 13 + 4 * contrasts + 7 * weighted + len(study.may_lack) / 3
    beyond_the_glms = {"glm": 0, "penalised": 3, "learnt": 11 + 4 * contrasts}
    per_row += beyond_the_glms[study.adjustment]
    if not sample.chunked:
        per_row += sum(len(model.names) for model in {study.model(role) for role in analysis.roles})
    held = rows * per_row + 3 * (terms + outcome) * _groups(sample)
    if has_replicates:
        block = min(rows * study.bootstrap.replicates, max(rows, uncertain.BLOCK_CELLS))
        held += block * (4 + contrasts + 3 * weighted)
    if not as_target:
        return held
    by_modifier = 6 * terms * (1 + len(study.effect_modifiers))
    fitting = held + rows * contrasts * (outcome + by_modifier)  # its designs in every arm
    return max(fitting, rows * (20 + contrasts * (110 + by_modifier)))  # and then the effects


def _groups(sample: Sample) -> int:
    """Each quantity of the reply is summed by cluster, and by time of censoring."""
    study = sample.study
    groups = sample.clusters or 0
    if study.horizon is None:
        return groups
    times = np.sort(sample.columns[str(study.time)][~sample.outcomes.known])
    distinct = int(np.count_nonzero(np.diff(times))) + 1
    return groups + min(len(times), distinct * len(sample.analysis.arms))
