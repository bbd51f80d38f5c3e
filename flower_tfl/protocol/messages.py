"""Request and Reply as the method sees them. `tfl.proto` documents the fields.

A masked replicate is a row of NaN here, and a flagged row of zeros when it travels.
"""

from dataclasses import dataclass
from typing import Literal, final

from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import Study


@final
@dataclass(frozen=True, eq=False)
class Matrix:
    columns: tuple[str, ...]
    values: Floats


@dataclass(frozen=True, eq=False)
class Request:
    request_id: str
    study: Study
    target: str
    means: Matrix | None
    commitment: str
    encoded: bytes
    """The message as the target wrote it, so that passing it on never changes its id."""


@dataclass(frozen=True)
class Count:
    value: int
    fewer_than: bool = False


@dataclass(frozen=True, eq=False)
class Answer:
    rows: int
    dropped: Count
    clipped: Count
    clusters: int | None = None
    effective_n: float | None = None
    augmentation: Matrix | None = None
    naive_augmentation: Matrix | None = None
    outcome_coefficients: Matrix | None = None
    outcome_relations: Matrix | None = None
    profile: Matrix | None = None
    cautions: tuple[Reason, ...] = ()


MATRICES = (
    "augmentation",
    "naive_augmentation",
    "outcome_coefficients",
    "outcome_relations",
    "profile",
)


@dataclass(frozen=True, eq=False)
class Reply:
    request_id: str
    site: str
    content: Answer | Reason


@dataclass(frozen=True)
class Silence:
    """A site that was asked, or should have been, and gave no usable reply."""

    site: str
    status: Literal["failed", "timed_out"]
    reason: str
