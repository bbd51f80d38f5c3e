"""Request and Reply as the method sees them. `tfl.proto` documents the fields.

A masked replicate is a row of NaN here, and a flagged row of zeros when it travels.
"""

from dataclasses import dataclass, field
from typing import Literal, final

from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import Study


@final
@dataclass(frozen=True, eq=False)
class Matrix:
    columns: tuple[str, ...]
    values: Floats


@final
@dataclass(frozen=True)
class Guards:
    """The policy that a summary message passed, and a floor on the patients behind each column."""

    min_cell: int
    max_dominance: float
    min_effective_n: float
    max_parameter_share: float
    counts_clusters: bool
    fewest: dict[str, int]


@final
@dataclass(frozen=True, eq=False)
class Summary:
    """For s = (P_m, ψ_m): ∂s/∂R, and the covariance with R fixed; and that of the untilted P_m.

    What is not asked for has no rows.
    """

    jacobian_columns: tuple[str, ...]
    jacobian: Floats
    covariance: Floats
    naive_covariance: Floats
    model_based: bool


@final
@dataclass(frozen=True, eq=False)
class Request:
    request_id: str
    study: Study
    target: str
    means: Matrix | None
    commitment: str
    encoded: bytes
    """The message as the target wrote it, so that passing it on never changes its id."""
    guards: Guards | None = None
    lacking: tuple[str, ...] = ()
    """Covariates that the target has no mean of, so that no source is tilted on them."""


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
    summary: Summary | None = None
    outcome_sd: float | None = None
    tallies: dict[str, Count] = field(default_factory=dict)
    largest_weight: float | None = None
    guards: Guards | None = None

    @property
    def lacking(self) -> list[str]:
        return [
            name for one in self.cautions if one.code == "lacks_covariate" for name in one.names
        ]


def tally_name(key: str) -> str:
    """What a key of `tallies` counts."""
    names = {
        "censored": "Rows censored before the horizon",
        "unseen": "Rows with a missing outcome",
        "bounded": "Rows whose follow-up weight was bounded",
    }
    return names.get(key, f"Rows without {key.removeprefix('missing:')}")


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
