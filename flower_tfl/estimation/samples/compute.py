"""How a site's equations are solved, with what progress shown; and `Fit`, a solved model."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from flower_tfl.errors import InputError, close_matches
from flower_tfl.numerics import newton, solver
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.chunked import in_chunks, predicted, residuals_of
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.matrices import FLAT, inverse_root
from flower_tfl.progress import ProgressLine

# How a site does its arithmetic. None of this changes a result beyond rounding.


Engine = Literal["batched", "statsmodels"]
Progress = Callable[[str, int, int], None]
"""Told what is being done, how much of it is done, and how much there is."""


def silent(task: str, done: int, total: int) -> None:
    """No progress is shown."""


@dataclass(frozen=True)
class Compute:
    """`shared` keeps the solutions for π and ρ, among outcomes that have the same rows."""

    engine: Engine = "batched"
    progress: Progress = silent
    shared: dict[bytes, Solution] | None = None

    def __post_init__(self) -> None:
        if self.engine not in get_args(Engine):
            hint = close_matches(str(self.engine), get_args(Engine))
            raise InputError(f"engine {self.engine!r} is not known. {hint}")

    def once(self, equations: Equations, solve: Callable[[], Solution], *more: Floats) -> Solution:
        """The `shared` solution of these equations, if there is one. `more` tells others apart."""
        if self.shared is None:
            return solve()
        basis = equations.basis
        weights = equations.weights
        given = equations.given_totals if equations.response is None else equations.response
        parts = (basis.centre, basis.rotation, weights[0], weights[-1], given, weights.shape, *more)
        key = hashlib.sha1(b"".join(np.asarray(part).tobytes() for part in parts)).digest()
        if key in self.shared:
            return self.shared[key]
        solution = solve()
        self.shared[key] = replace(solution, last_pass=None)  # which grows with the rows
        return solution

    def solve(self, equations: Equations, start: Solution | None = None) -> Solution:
        if self.engine == "batched":
            return solver.solve(equations, start)
        from flower_tfl.numerics import audit_solver

        return audit_solver.solve(equations, start)

    def fit_ridge(
        self, equations: Equations, root: Floats, centre: Floats, penalties: Floats
    ) -> Solution:
        if self.engine == "batched":
            return newton.fit_ridge(equations, root, centre, penalties)
        from flower_tfl.numerics import audit_solver

        return audit_solver.fit_ridge(equations, root, centre, penalties)


BATCHED = Compute()


@contextmanager
def showing_progress(compute: Compute) -> Iterator[Compute]:
    """On standard error, unless it goes somewhere already."""
    with ProgressLine() as line:
        yield replace(compute, progress=line) if compute.progress is silent else compute


class Stages:
    """The progress of work that passes over a site's rows many times, in some named stages."""

    def __init__(self, progress: Progress, task: str, names: Sequence[str]) -> None:
        self._progress = progress
        self._task = task
        self._names = names
        self._name = names[0]

    def begin(self, name: str) -> None:
        self._name = name
        self._progress(f"{self._task} ({name}), step", self._step, len(self._names))

    def on_rows(self, done: int, total: int) -> None:
        step = f"step {self._step} of {len(self._names)}"
        self._progress(f"{self._task} ({self._name}), {step}, rows in this pass", done, total)

    @property
    def _step(self) -> int:
        return self._names.index(self._name) + 1


# A model fitted to a sample in some replicates.


@dataclass(frozen=True, eq=False)
class Fit:
    equations: Equations
    solution: Solution

    @property
    def theta(self) -> Floats:
        """(b, r): the coefficients of the orthonormal basis."""
        return self.solution.theta

    @property
    def solved(self) -> Mask:
        return self.solution.solved

    @property
    def fitted(self) -> Floats:
        equations = self.equations
        last = self.solution.last_pass
        return predicted(equations.family, self.theta, equations.basis.columns, last)

    @property
    def residuals(self) -> Floats:
        """The response less `fitted`."""
        equations = self.equations
        last = self.solution.last_pass
        assert equations.response is not None
        z = equations.basis.columns
        return residuals_of(equations.response, equations.family, self.theta, z, last)

    @property
    def standardised(self) -> Floats:
        """(p,): the first replicate's coefficients of the design's columns, in standard units."""
        coefficients: Floats = self.equations.basis.rotation @ self.theta[0]
        return coefficients

    def inverse_information(self) -> Floats:
        """(r, r), for the first replicate. A direction without curvature is held fixed."""
        equations = self.equations
        if self.solution.inverse is not None and self.solution.regular[0]:
            return np.asarray(self.solution.inverse[0])
        curvature = equations.weights[:1] * equations.family.variance(self.fitted[0])
        root = inverse_root(equations.basis.gram(curvature)[0], FLAT * equations.scale()[0])
        return root @ root.T

    def influence(self, gradient: Floats) -> Floats:
        """(q, m): what each row's weight does, through θ, to quantities with this ∂/∂θ (q, r)."""
        equations = self.equations
        scores = equations.weights[0] * self.residuals[0]
        z = in_chunks(equations.basis.columns)
        rows: Floats = gradient @ self.inverse_information() @ z * scores
        return rows
