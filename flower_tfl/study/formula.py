"""The closed grammar of formulas. A formula is data: nothing in it is ever executed.

    formula     product (("+" | "-") product)*
    product     interaction ("*" interaction)*
    interaction atom (":" atom)*
    atom        column | "1" | "(" formula ")" | transform
    transform   ("I" | "log" | "sqrt") "(" arithmetic ")"
                | ("bs" | "rcs") "(" arithmetic ("," keyword "=" constants)* ")"
    arithmetic  + - * / ** ^ ( ), log and sqrt, on one column and numbers

General formula libraries hand transforms to `eval` and expand `*` without bound. This parser
does neither, and is short enough to audit.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NoReturn

import numpy as np

from flower_tfl import limits
from flower_tfl.errors import InputError, shortened
from flower_tfl.numerics.arrays import Floats

# The building blocks of a formula: a column, possibly passed through fixed transforms.
# Every constant is written out in the formula, so a factor means the same at every site.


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
    """A data column, the arithmetic steps that are applied to it in order, and then any spline."""

    column: str
    steps: tuple[tuple[Operation, float], ...] = ()
    spline: Spline | None = None

    @property
    def is_plain(self) -> bool:
        return not self.steps and self.spline is None

    @property
    def label(self) -> str:
        """`AGE`, `log(AGE + 1)`, `I(AGE**2)`, `rcs(AGE)`."""
        text = self.column
        binding = 3
        for operation, constant in self.steps:
            needs = {"+": 0, "*": 1, "/": 1, "**": 3}.get(operation)
            if needs is None:
                text = f"{operation}({text})"
                binding = 3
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

# The parser.


_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*)|`(?P<quoted>(?:[^`]|``)+)`|(?P<symbol>\*\*|\S))"
)
_FUNCTIONS = "The only functions are I(), log(), sqrt(), rcs() and bs()."
_LEARNT = {"center", "scale", "standardize", "poly", "cr", "cc", "ns", "cs"}


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    position: int


@lru_cache(maxsize=512)
def parse_formula(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side, without the intercept, which every model has."""
    if len(text) > limits.FORMULA_LENGTH:
        raise InputError(
            f"the formula has {len(text):,} characters, and the limit is "
            f"{limits.FORMULA_LENGTH:,}. Shorten it."
        )
    parser = _Parser(text)
    parser.accept("~")
    terms = parser.formula()
    if parser.next.kind != "end":
        parser.unexpected()
    return tuple(term for term in terms if term)


def distinct_terms(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats, where `a:b` is the same as `b:a`."""
    by_factors: dict[frozenset[Factor], Term] = {}
    for term in terms:
        by_factors.setdefault(frozenset(term), term)
    return list(by_factors.values())


class _Parser:
    """Recursive descent, with a method for each rule of the grammar."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, match[kind], match.start(kind))
            for match in _TOKEN.finditer(text.rstrip())
            if (kind := match.lastgroup)
        ]
        self.tokens += [_Token("end", "", len(text))] * 2
        self.index = 0
        self.depth = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def advance(self) -> _Token:
        token = self.next
        if token.kind == "end":
            self.unexpected()
        self.index += 1
        return token

    def accept(self, *symbols: str) -> str | None:
        """Consume the next token if it is one of these symbols, and give it."""
        if self.next.kind == "symbol" and self.next.text in symbols:
            return self.advance().text
        return None

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            self.fail(f"expected {symbol!r}", "Check the brackets and commas.")

    def fail(self, problem: str, remedy: str, token: _Token | None = None) -> NoReturn:
        position = (token or self.next).position + 1
        raise InputError(f"{problem} at character {position} of {shortened(self.text)!r}. {remedy}")

    def unexpected(self) -> NoReturn:
        if self.next.kind == "end":
            self.fail("the formula stops short", 'Finish it; "1" is a model with no covariate.')
        remedy = {
            "~": "Give the right-hand side only.",
            "**": "Write a power as I(x**2).",
            "^": "Write a power as I(x**2).",
        }.get(
            self.next.text,
            "A formula holds column names (in backticks if they are unusual), + - * : and ( ).",
        )
        self.fail(f"unexpected {shortened(self.next.text)!r}", remedy)

    @contextmanager
    def bracket(self) -> Iterator[None]:
        """The inside of a bracket that has been opened."""
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            self.fail(f"brackets pass the limit of {limits.FORMULA_NESTING} deep", "Simplify it.")
        yield
        self.expect(")")
        self.depth -= 1

    # Terms

    def formula(self) -> list[Term]:
        if self.next.text == "-":
            self.no_intercept()
        terms = self.product()
        while sign := self.accept("+", "-"):
            start = self.next
            more = self.product()
            if sign == "+":
                terms = self.bounded(distinct_terms(terms + more))
            elif () in more:
                self.no_intercept(start)
            else:
                removed = {frozenset(term) for term in more}
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def no_intercept(self, token: _Token | None = None) -> NoReturn:
        self.fail("the intercept is removed", "Every model here needs it: leave it in.", token)

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.accept("*"):
            more = self.interaction()
            terms = self.bounded(distinct_terms(terms + more + self.crossed(terms, more)))
        return terms

    def interaction(self) -> list[Term]:
        terms = self.atom()
        while self.accept(":"):
            terms = self.bounded(distinct_terms(self.crossed(terms, self.atom())))
        return terms

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        """The product of each term on the left with each on the right."""
        if len(left) * len(right) > 4 * limits.DESIGN_COLUMNS:
            self.too_many_terms()
        terms = [tuple(dict.fromkeys(first + second)) for first in left for second in right]
        if any(len(term) > limits.INTERACTION_ORDER for term in terms):
            self.fail(
                f"an interaction passes the limit of {limits.INTERACTION_ORDER} factors",
                "Use fewer * and :.",
            )
        return terms

    def bounded(self, terms: list[Term]) -> list[Term]:
        """The terms, unless there are too many."""
        if len(terms) > limits.DESIGN_COLUMNS:
            self.too_many_terms()
        return terms

    def too_many_terms(self) -> NoReturn:
        self.fail(
            f"the formula expands past the limit of {limits.DESIGN_COLUMNS} terms",
            "Use fewer interactions.",
        )

    def atom(self) -> list[Term]:
        if self.accept("("):
            with self.bracket():
                return self.formula()
        if self.next.kind == "number" and self.next.text == "0":
            self.no_intercept()
        if self.next.kind == "number" and self.next.text == "1":
            self.advance()
            return [()]
        if self.next.kind not in ("name", "quoted"):
            self.unexpected()
        return [(self.factor(splines=True),)]

    # Transforms

    def factor(self, splines: bool) -> Factor:
        """A column, or a function of one. A spline may only be the outermost function."""
        token = self.advance()
        if token.kind == "quoted":
            return Factor(token.text.replace("``", "`"))
        if not self.accept("("):
            return Factor(token.text)
        if token.text not in ("I", "log", "sqrt", *(("bs", "rcs") if splines else ())):
            remedy = _FUNCTIONS
            if token.text in _LEARNT:
                remedy = (
                    "It would learn its constants from each site's own data. Write them out, "
                    "as in I((x - 65) / 10) or rcs(x, knots=[50, 65, 80])."
                )
            elif token.text in ("C", "factor"):
                remedy = "List a categorical column under [levels] instead."
            self.fail(f"the function {shortened(token.text)!r} is not allowed", remedy, token)
        with self.bracket():
            inner = self.sum()
            if not isinstance(inner, Factor):
                self.fail(f"{token.text}() holds no column", "Name one.", token)
            if token.text in ("bs", "rcs"):
                return replace(inner, spline=self.spline(token))
        if token.text == "I":
            return inner
        return self.extended(inner, "log" if token.text == "log" else "sqrt", 0.0)

    def extended(self, factor: Factor, operation: Operation, constant: float) -> Factor:
        """The factor with one more step of arithmetic."""
        if len(factor.steps) >= limits.FORMULA_NESTING:
            self.fail(f"a transform passes {limits.FORMULA_NESTING} steps", "Simplify it.")
        return replace(factor, steps=(*factor.steps, (operation, constant)))

    def sum(self) -> Factor | float:
        return self.chain(lambda: self.chain(self.power, "*", "/"), "+", "-")

    def chain(self, operand: Callable[[], Factor | float], *symbols: str) -> Factor | float:
        """Operands joined by these symbols, from left to right."""
        left = operand()
        while symbol := self.accept(*symbols):
            start = self.next
            right = operand()
            if isinstance(left, float) and isinstance(right, Factor) and symbol in "+*":
                left, right = right, left
            if not isinstance(left, Factor) or not isinstance(right, float):
                self.fail(
                    "a transform takes one column and then numbers",
                    "Write it like I((x - 65) / 10), and a product of columns as a:b.",
                    start,
                )
            if symbol in "+-":
                left = self.extended(left, "+", right if symbol == "+" else -right)
            elif right == 0:
                self.fail("a column is multiplied or divided by 0", "Remove that.", start)
            else:
                left = self.extended(left, "*" if symbol == "*" else "/", right)
        return left

    def power(self) -> Factor | float:
        base: Factor | float
        if self.accept("("):
            with self.bracket():
                base = self.sum()
        elif self.next.kind in ("name", "quoted"):
            base = self.factor(splines=False)
        else:
            base = self.number()
        if not self.accept("**", "^"):
            return base
        start = self.next
        exponent = self.number()
        if not isinstance(base, Factor) or not 0 < abs(exponent) <= limits.POWER:
            self.fail(
                "this power is not allowed",
                f"Raise a column to a number between -{limits.POWER} and {limits.POWER}, not 0.",
                start,
            )
        return self.extended(base, "**", exponent)

    def number(self) -> float:
        sign = -1 if self.accept("-") else 1
        if self.next.kind != "number" or float(self.next.text) > limits.MAGNITUDE:
            self.fail("expected a number", "Write every constant out.")
        return sign * float(self.advance().text)

    def spline(self, call: _Token) -> Spline:
        """The keywords of `bs` or `rcs`, up to the closing bracket."""
        natural = call.text == "rcs"
        usage = (
            "Write rcs(x, knots=[50, 65, 80]), with three or more rising knots."
            if natural
            else "Write bs(x, knots=[50, 65], lower_bound=18, upper_bound=110), with rising "
            "knots between the bounds, and degree=1, 2 or 3 if you wish."
        )
        usage += " Knots are never learnt from the data, since sites would then differ."
        required = {"knots"} if natural else {"knots", "lower_bound", "upper_bound"}
        given: dict[str, list[float]] = {}
        while self.accept(","):
            keyword = self.advance()
            if keyword.text in given or keyword.text not in required | (
                set() if natural else {"degree"}
            ):
                self.fail(f"{call.text}() cannot take {shortened(keyword.text)!r}", usage, keyword)
            self.expect("=")
            given[keyword.text] = self.numbers() if keyword.text == "knots" else [self.number()]
        if not required <= set(given):
            self.fail(
                f"{call.text}() lacks {', '.join(sorted(required - set(given)))}", usage, call
            )
        knots = (*given.get("lower_bound", []), *given["knots"], *given.get("upper_bound", []))
        (degree,) = given.get("degree", [3.0])
        rising = all(low < high for low, high in pairwise(knots))
        if not rising or degree not in (1, 2, 3) or len(knots) < 3:
            self.fail(f"{call.text}() has unusable knots or degree", usage, call)
        return Spline("rcs" if natural else "bs", knots, int(degree))

    def numbers(self) -> list[float]:
        closing = ")" if self.accept("(") else "]"
        if closing == "]":
            self.expect("[")
        numbers = [self.number()]
        while self.accept(","):
            numbers.append(self.number())
        self.expect(closing)
        if len(numbers) > limits.SPLINE_KNOTS:
            self.fail(f"a spline passes the limit of {limits.SPLINE_KNOTS} knots", "Use fewer.")
        return numbers
