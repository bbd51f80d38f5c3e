"""How a site does its arithmetic. None of this changes a result beyond rounding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

from flower_tfl.errors import InputError, close_matches
from flower_tfl.numerics import solver
from flower_tfl.numerics.equations import Equations, Solution

Engine = Literal["batched", "statsmodels"]
Progress = Callable[[str, int, int], None]
"""Told what is being done, how much of it is done, and how much there is."""


@dataclass(frozen=True)
class Compute:
    engine: Engine = "batched"
    progress: Progress = lambda task, done, total: None

    def __post_init__(self) -> None:
        if self.engine not in get_args(Engine):
            hint = close_matches(str(self.engine), get_args(Engine))
            raise InputError(f"engine {self.engine!r} is not known. {hint}")

    def solve(self, equations: Equations, start: Solution | None = None) -> Solution:
        if self.engine == "batched":
            return solver.solve(equations, start)
        from flower_tfl.numerics import audit_solver

        return audit_solver.solve(equations, start)


BATCHED = Compute()
