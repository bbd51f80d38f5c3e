"""Request and Reply. A field is declared here, numbered in `tfl.proto`, and filled in `privacy`."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import Any, Literal, final

from google.protobuf.message import Message

from flower_tfl.errors import InputError, quoted
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol import values
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import (
    MATRIX,
    Count,
    Damaged,
    Encoding,
    Guards,
    Line,
    Matrix,
    Summary,
    get_matrix,
    without_values,
)
from flower_tfl.study.analysis import Analysis, possible_cells
from flower_tfl.study.plan import Study, by_outcome

# A message's field is declared once, on its dataclass, and all else follows from that.
#
# Writing, reading, the format version, the check against the study and `inspect` all go by the
# declarations. `tfl.proto` has the same fields under the same names, with their numbers.


@dataclass(frozen=True)
class Shape:
    """What a study asks of a matrix. Without `rows` it has replicates, of which any may be masked.

    An `optional` one may be withheld. `at_most` rows may be fewer. It may lack the columns that its
    message says are left out; or, if it holds only `some`, any.
    """

    columns: tuple[str, ...]
    rows: int | None = None
    optional: bool = False
    at_most: bool = False
    some: bool = False


Expected = Callable[[Analysis, str], Shape | None]
"""From the study and the sender's name. None where the study does not ask for the matrix."""


@dataclass(frozen=True)
class Declaration:
    """`since` is the first format that has the field. The words are for `inspect`.

    A matrix also has the shape that is `expected`, and its `meaning` and `row_names` for a table.
    """

    encoding: Encoding
    label: str
    since: int = 1
    expected: Expected | None = None
    meaning: str = ""
    row_names: tuple[str, ...] = ("Value",)


def declared(encoding: Encoding, label: str, **more: Any) -> dict[str, Declaration]:
    """The metadata of a dataclass's field."""
    return {"declared": Declaration(encoding, label, **more)}


@cache
def declarations(message_type: type) -> Mapping[str, Declaration]:
    return {one.name: one.metadata["declared"] for one in fields(message_type) if one.metadata}


def held(message: Any) -> Iterator[tuple[str, Declaration, Any]]:
    """The declared fields that a message has, with their values."""
    for name, declaration in declarations(message.__class__).items():
        value = getattr(message, name)
        if value or not isinstance(value, tuple | dict | None):
            yield name, declaration, value


def least_format(message: Any) -> int:
    return max((declaration.since for _, declaration, _ in held(message)), default=1)


def put_fields(message: Any, arrays: dict[str, Floats] | None = None) -> dict[str, Any]:
    """Keywords for protobuf. If `arrays` is given, the matrices' values go there instead."""
    keys = {}
    for name, declaration, value in held(message):
        if arrays is not None and declaration.encoding is MATRIX:
            keys[name], arrays[name] = without_values(value)
        else:
            keys[name] = declaration.encoding.put(value)
    return keys


def get_fields(
    message_type: type, sent: Message, arrays: Mapping[str, Floats] | None = None
) -> dict[str, Any]:
    """Keywords for the dataclass."""
    known, keys = declarations(message_type), {}
    for name, value in ((one.name, value) for one, value in sent.ListFields() if one.name in known):
        with reading(name):
            if arrays and known[name].encoding is MATRIX:
                keys[name] = get_matrix(value, arrays.get(name))
            else:
                keys[name] = known[name].encoding.get(value)
    return keys


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except Damaged as fault:
        raise InputError(f"its {name} {fault}.") from None


def check_matrices(message: Any, analysis: Analysis, site: str, left_out: Collection[str]) -> None:
    """That a message holds just the matrices that its study asks for."""
    for name, declaration in declarations(message.__class__).items():
        if declaration.expected:
            with reading(name):
                matrix, shape = getattr(message, name), declaration.expected(analysis, site)
                if matrix and shape and matrix.columns != shape.columns:
                    spare = set(shape.columns if shape.some else left_out) - set(matrix.columns)
                    shape = replace(
                        shape, columns=tuple(c for c in shape.columns if c not in spare)
                    )
                _check(matrix, shape, analysis)


def _check(matrix: Matrix | None, shape: Shape | None, analysis: Analysis) -> None:
    if matrix is None:
        if shape and not shape.optional:
            raise Damaged("is missing")
        return
    if shape is None:
        raise Damaged("was not asked for")
    if matrix.columns != shape.columns:
        raise Damaged(
            f"has the terms {quoted(matrix.columns)}, not the study's {quoted(shape.columns)}"
        )
    count, rows = len(matrix.values), shape.rows or analysis.rows_sent
    if count > rows or (count < rows and not shape.at_most):
        raise Damaged(f"has the wrong number of rows ({count})")
    if not finite_rows(matrix.values[: shape.rows or 1]).all():
        raise Damaged("lacks its values for the full data")


def _means(analysis: Analysis, site: str) -> Shape | None:
    """A private request that a person has yet to allow has none."""
    shape = Shape(analysis.tilting.names, optional=analysis.is_private)
    return shape if analysis.study.needs_tilting else None


def _tilted(analysis: Analysis, site: str) -> Shape | None:
    is_sent = analysis.study.needs_tilting and not analysis.is_private
    return Shape(analysis.structural.names) if is_sent else None


def _residuals(analysis: Analysis, site: str) -> Shape | None:
    return Shape(analysis.by_arm.names) if analysis.is_private else None


def _untilted(analysis: Analysis, site: str) -> Shape | None:
    optional = analysis.is_penalised and analysis.study.needs_tilting
    return Shape(analysis.structural.names, optional=optional) if analysis.needs_untilted else None


def _coefficients(analysis: Analysis, site: str) -> Shape | None:
    names = analysis.study.model("outcome", site).names
    optional = not analysis.is_private
    return Shape(names, optional=optional) if analysis.study.needs_outcome_models else None


def _relations(analysis: Analysis, site: str) -> Shape | None:
    shape = None if analysis.is_private else _coefficients(analysis, site)
    return Shape(shape.columns, len(shape.columns), optional=True, at_most=True) if shape else None


def _profile(analysis: Analysis, site: str) -> Shape | None:
    study = analysis.study
    if not study.needs_tilting or analysis.is_private:
        return None
    return Shape(study.profile(analysis.tilting.variables).names, 2)


def _cells(analysis: Analysis, site: str) -> Shape | None:
    return Shape(tuple(possible_cells(analysis)), 1, some=True) if analysis.sources_trim else None


def _gains(analysis: Analysis, site: str) -> Shape | None:
    return Shape(("propensity", "outcome"), 1, optional=True) if analysis.is_learnt else None


def _shift(analysis: Analysis, site: str) -> Shape | None:
    return Shape(analysis.structural.names, 1, optional=True) if analysis.is_learnt else None


@final
@dataclass(frozen=True, eq=False)
class Request:
    """`encoded` is the message as the target wrote it, so that passing it on keeps its id.

    `outcomes` are the further outcomes with means of their own. The rest share this request's.
    """

    request_id: str
    study: Study
    target: str
    commitment: str
    encoded: bytes
    means: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "The target's means (R)",
            expected=_means,
            meaning="The mean of each tilting column over the target's patients.",
        ),
    )
    guards: Guards | None = field(
        default=None, metadata=declared(values.GUARDS, "Rules passed", since=2)
    )
    lacking: tuple[str, ...] = field(
        default=(), metadata=declared(values.NAMES, "The target has no mean of", since=2)
    )
    left_out: tuple[str, ...] = field(
        default=(), metadata=declared(values.NAMES, "It leaves out", since=3)
    )
    outcomes: Mapping[str, "Request"] = field(default_factory=dict)

    def by_outcome(self) -> dict[str, "Request"]:
        """As if each outcome were a study of its own, with this request's id."""
        return {
            name: replace(self.outcomes.get(name, self), study=study, outcomes={})
            for name, study in by_outcome(self.study).items()
        }


@dataclass(frozen=True, eq=False)
class Answer:
    rows: int = field(default=0, metadata=declared(values.WHOLE, "Rows used"))
    dropped: Count | None = field(default=None, metadata=declared(values.COUNT, "Rows dropped"))
    clipped: Count | None = field(
        default=None, metadata=declared(values.COUNT, "Rows with a clipped propensity score")
    )
    clusters: int | None = field(default=None, metadata=declared(values.WHOLE, "Clusters"))
    effective_n: float | None = field(
        default=None, metadata=declared(values.AMOUNT, "Effective sample size after tilting")
    )
    tallies: dict[str, Count] = field(
        default_factory=dict, metadata=declared(values.TALLIES, "Incomplete rows", since=2)
    )
    largest_weight: float | None = field(
        default=None,
        metadata=declared(
            values.AMOUNT, "The mean of its few largest weights, rounded up", since=2
        ),
    )
    outcome_sd: float | None = field(
        default=None, metadata=declared(values.AMOUNT, "The outcome's SD", since=2)
    )
    augmentation: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "The augmentation term P_m (weighted mean residuals)",
            expected=_tilted,
            meaning="The mean of a column times the residual, weighted to the target.",
        ),
    )
    naive_augmentation: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "The same without tilting",
            expected=_untilted,
            meaning="Over this site's own mix of patients.",
        ),
    )
    outcome_coefficients: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "Outcome-model coefficients (ψ_m)",
            expected=_coefficients,
            meaning="How the outcome goes with each column.",
        ),
    )
    outcome_relations: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX, "A linear dependence among that model's columns", expected=_relations
        ),
    )
    profile: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "Covariate means",
            expected=_profile,
            meaning="This site's own, and then as weighted to the target.",
            row_names=("Before tilting", "After tilting"),
        ),
    )
    left_out: tuple[str, ...] = field(
        default=(), metadata=declared(values.NAMES, "It leaves out", since=3)
    )
    cell_sizes: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "Effective sample sizes",
            since=3,
            expected=_cells,
            meaning="What the answer is worth in each arm and subgroup, rounded to within 9%.",
        ),
    )
    dispersion: float | None = field(
        default=None, metadata=declared(values.AMOUNT, "The outcome model's dispersion", since=3)
    )
    learning_gains: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "How far the learners improved on the formulas",
            since=3,
            expected=_gains,
            meaning="The share of each model's out-of-fold loss that went. No learner leaves.",
        ),
    )
    learning_shift: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "How far the learners moved P_m",
            since=3,
            expected=_shift,
            meaning="P_m, less what the formulas alone give.",
        ),
    )
    epsilon: float | None = field(
        default=None, metadata=declared(values.AMOUNT, "The ε that it cost", since=3)
    )
    residual_coefficients: Matrix | None = field(
        default=None,
        metadata=declared(
            values.MATRIX,
            "Coefficients of the weighted residuals (for P_m)",
            since=3,
            expected=_residuals,
            meaning="What that model misses in each arm, weighted to the target.",
        ),
    )
    residual_confounding: float | None = field(
        default=None,
        metadata=declared(values.AMOUNT, "The SD of the confounding that noise may leave", since=3),
    )
    summary: Summary | None = field(
        default=None, metadata=declared(values.SUMMARY, "Jacobian and covariances", since=2)
    )
    guards: Guards | None = field(
        default=None, metadata=declared(values.GUARDS, "Rules passed", since=2)
    )
    description: tuple[Line, ...] = field(
        default=(),
        metadata=declared(
            values.LINES, "Its flow of patients, baseline table and balance", since=3
        ),
    )
    cautions: tuple[Reason, ...] = field(default=(), metadata=declared(values.NOTES, "Note"))

    @property
    def lacking(self) -> list[str]:
        return [
            name for one in self.cautions if one.code == "lacks_covariate" for name in one.names
        ]


def missing_in_arm(study: Study, column: str, arm: int) -> str:
    """The key of `tallies` for the rows of one arm that lack a value, sent under `describe`."""
    return f"missing:{column} in {study.treatment}[{study.levels_of(study.treatment)[arm]}]"


def tally_name(key: str) -> str:
    """What a key of `tallies` counts."""
    names = {
        "censored": "Rows censored before the horizon",
        "unseen": "Rows with a missing outcome",
        "bounded": "Rows whose follow-up weight was bounded",
    }
    return names.get(key, f"Rows without {key.removeprefix('missing:')}")


@dataclass(frozen=True, eq=False)
class Reply:
    """`content` is for the primary outcome, and for any that `outcomes` does not list."""

    request_id: str
    site: str
    content: Answer | Reason
    outcomes: Mapping[str, Answer | Reason] = field(default_factory=dict)

    @property
    def has_answer(self) -> bool:
        """For any outcome."""
        return any(isinstance(one, Answer) for one in (self.content, *self.outcomes.values()))

    def for_outcome(self, name: str) -> "Reply":
        return Reply(self.request_id, self.site, self.outcomes.get(name, self.content))


def is_noisy(message: Request | Reply) -> bool:
    """Whether it holds numbers by the private exchange."""
    if isinstance(message, Request):
        return message.study.exchange == "private" and message.means is not None
    return isinstance(message.content, Answer) and message.content.epsilon is not None


@dataclass(frozen=True)
class Silence:
    """A site that was asked, or should have been, and gave no usable reply."""

    site: str
    status: Literal["failed", "timed_out"]
    reason: str
