"""The building blocks of a formula: a column, possibly passed through fixed transforms.

Every constant is written out in the formula, so a factor means the same at every site.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from flower_tfl.numerics.arrays import Floats

Operation = Literal["+", "*", "/", "**", "log", "sqrt"]


def number_text(value: float) -> str:
    """The shortest text for a number: `1` for 1.0."""
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


@dataclass(frozen=True)
class Spline:
    """`bs`: B-splines between two bounds, which are the outer knots. `rcs`: restricted cubic."""

    kind: Literal["bs", "rcs"]
    knots: tuple[float, ...]
    degree: int = 3

    @property
    def width(self) -> int:
        return len(self.knots) - 1 if self.kind == "rcs" else len(self.knots) + self.degree - 2

    def evaluate(self, values: Floats) -> Floats:
        """(width, n); NaN outside the bounds of a B-spline."""
        knots = np.array(self.knots)
        if self.kind == "bs":
            from scipy.interpolate import BSpline

            padded = np.pad(knots, self.degree, mode="edge")
            pieces = BSpline(padded, np.eye(self.width + 1), self.degree, extrapolate=False)
            return np.asarray(pieces(values).T[1:])
        cubes = np.maximum(values - knots[:, None], 0) ** 3 / (knots[-1] - knots[0]) ** 2
        lever = ((knots[-1] - knots[:-2]) / (knots[-1] - knots[-2]))[:, None]
        return np.vstack([values, cubes[:-2] - lever * cubes[-2] + (lever - 1) * cubes[-1]])


@dataclass(frozen=True)
class Factor:
    column: str
    steps: tuple[tuple[Operation, float], ...] = ()
    spline: Spline | None = None

    @property
    def is_plain(self) -> bool:
        return not self.steps and self.spline is None

    @property
    def label(self) -> str:
        """`AGE`, `log(AGE + 1)`, `I(AGE**2)`, `rcs(AGE)`."""
        text, binding = self.column, 3
        for operation, constant in self.steps:
            needs = {"+": 0, "*": 1, "/": 1, "**": 3}.get(operation)
            if needs is None:
                text, binding = f"{operation}({text})", 3
                continue
            text = text if binding >= needs else f"({text})"
            if operation == "+":
                text += f" {'-' if constant < 0 else '+'} {number_text(abs(constant))}"
            else:
                text += f"{operation}{number_text(constant)}"
            binding = min(needs, 2)
        if self.spline is not None:
            return f"{self.spline.kind}({text})"
        return text if binding == 3 else f"I({text})"

    def evaluate(self, values: Floats) -> Floats:
        """(width, n). A value outside a transform's domain gives NaN or infinity."""
        with np.errstate(all="ignore"):
            for operation, constant in self.steps:
                match operation:
                    case "+":
                        values = values + constant
                    case "*":
                        values = values * constant
                    case "/":
                        values = values / constant
                    case "**":
                        values = values**constant
                    case "log":
                        values = np.log(values)
                    case "sqrt":
                        values = np.sqrt(values)
            return values[None] if self.spline is None else self.spline.evaluate(values)


Term = tuple[Factor, ...]
"""A product of factors. The empty product is the intercept."""
