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
from flower_tfl.study.estimator_table import PipelineName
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
    return {f.name: f.metadata["declared"] for f in fields(message_type) if f.metadata}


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
    known = declarations(message_type)
    keys = {}
    for descriptor, value in sent.ListFields():
        name = descriptor.name
        if name not in known:
            continue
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
    """Raise InputError unless a message holds just the matrices that its study asks for."""
    for name, declaration in declarations(message.__class__).items():
        if declaration.expected is None:
            continue
        with reading(name):
            matrix = getattr(message, name)
            shape = declaration.expected(analysis, site)
            if matrix and shape and matrix.columns != shape.columns:
                may_be_absent = set(shape.columns if shape.some else left_out)
                absent = may_be_absent - set(matrix.columns)
                shape = replace(shape, columns=tuple(c for c in shape.columns if c not in absent))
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
    count = len(matrix.values)
    rows = shape.rows or analysis.rows_sent
    if count > rows or (count < rows and not shape.at_most):
        raise Damaged(f"has the wrong number of rows ({count})")
    if not finite_rows(matrix.values[: shape.rows or 1]).all():
        raise Damaged("lacks its values for the full data")


# The matrices that each pipeline's messages hold, if the study needs them at all

_EXACT = {
    "means": "always",
    "augmentation": "always",
    "naive_augmentation": "always",
    "outcome_coefficients": "if allowed",
    "outcome_relations": "if allowed",
    "profile": "always",
}
_MATRICES: dict[PipelineName, dict[str, str]] = {
    "replicates": _EXACT,
    "summary": _EXACT,
    "partial": _EXACT | {"naive_augmentation": "if allowed", "cell_sizes": "always"},
    "private": {
        "means": "if allowed",  # a request that a person has yet to allow has none
        "outcome_coefficients": "always",
        "residual_coefficients": "always",
    },
}


def _if_sent(analysis: Analysis, name: str, shape: Shape) -> Shape | None:
    """The shape of a field, or None if the study's pipeline never sends it."""
    when = _MATRICES[analysis.pipeline.name].get(name)
    return None if when is None else replace(shape, optional=when == "if allowed")


def _means(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.study.needs_tilting:
        return None
    return _if_sent(analysis, "means", Shape(analysis.tilting.names))


def _tilted(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.study.needs_tilting:
        return None
    return _if_sent(analysis, "augmentation", Shape(analysis.structural.names))


def _untilted(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.needs_untilted:
        return None
    shape = Shape(analysis.structural.names)
    if not analysis.study.needs_tilting:  # it is then the whole answer
        return shape
    return _if_sent(analysis, "naive_augmentation", shape)


def _residuals(analysis: Analysis, site: str) -> Shape | None:
    return _if_sent(analysis, "residual_coefficients", Shape(analysis.by_arm.names))


def _coefficients(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.study.needs_outcome_models:
        return None
    names = analysis.study.model("outcome", site).names
    return _if_sent(analysis, "outcome_coefficients", Shape(names))


def _relations(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.study.needs_outcome_models:
        return None
    names = analysis.study.model("outcome", site).names
    return _if_sent(analysis, "outcome_relations", Shape(names, len(names), at_most=True))


def _profile(analysis: Analysis, site: str) -> Shape | None:
    if not analysis.study.needs_tilting:
        return None
    names = analysis.study.profile(analysis.tilting.variables).names
    return _if_sent(analysis, "profile", Shape(names, 2))


def _cells(analysis: Analysis, site: str) -> Shape | None:
    shape = _if_sent(analysis, "cell_sizes", Shape((), 1, some=True))
    return None if shape is None else replace(shape, columns=tuple(possible_cells(analysis)))


def _gains(analysis: Analysis, site: str) -> Shape | None:
    return _from_learners(analysis, ("propensity", "outcome"))


def _shift(analysis: Analysis, site: str) -> Shape | None:
    return _from_learners(analysis, analysis.structural.names)


def _from_learners(analysis: Analysis, columns: tuple[str, ...]) -> Shape | None:
    """A site that is too small to learn sends none."""
    return Shape(columns, 1, optional=True) if analysis.is_learnt else None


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
            name for why in self.cautions if why.code == "lacks_covariate" for name in why.names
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
        """Whether it answers for any outcome."""
        contents = (self.content, *self.outcomes.values())
        return any(isinstance(content, Answer) for content in contents)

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
