from collections.abc import Iterable as _Iterable
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar
from typing import Optional as _Optional
from typing import Union as _Union

from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from google.protobuf import struct_pb2 as _struct_pb2
from google.protobuf.internal import containers as _containers

DESCRIPTOR: _descriptor.FileDescriptor

class Matrix(_message.Message):
    __slots__ = ("columns", "masked", "values")
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    MASKED_FIELD_NUMBER: _ClassVar[int]
    columns: _containers.RepeatedScalarFieldContainer[str]
    values: _containers.RepeatedScalarFieldContainer[float]
    masked: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(
        self,
        columns: _Iterable[str] | None = ...,
        values: _Iterable[float] | None = ...,
        masked: _Iterable[bool] | None = ...,
    ) -> None: ...

class Guards(_message.Message):
    __slots__ = (
        "columns",
        "counts_clusters",
        "fewest",
        "max_dominance",
        "max_parameter_share",
        "min_cell",
        "min_effective_n",
    )
    MIN_CELL_FIELD_NUMBER: _ClassVar[int]
    MAX_DOMINANCE_FIELD_NUMBER: _ClassVar[int]
    MIN_EFFECTIVE_N_FIELD_NUMBER: _ClassVar[int]
    MAX_PARAMETER_SHARE_FIELD_NUMBER: _ClassVar[int]
    COUNTS_CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    FEWEST_FIELD_NUMBER: _ClassVar[int]
    min_cell: int
    max_dominance: float
    min_effective_n: float
    max_parameter_share: float
    counts_clusters: bool
    columns: _containers.RepeatedScalarFieldContainer[str]
    fewest: _containers.RepeatedScalarFieldContainer[int]
    def __init__(
        self,
        min_cell: int | None = ...,
        max_dominance: float | None = ...,
        min_effective_n: float | None = ...,
        max_parameter_share: float | None = ...,
        counts_clusters: bool | None = ...,
        columns: _Iterable[str] | None = ...,
        fewest: _Iterable[int] | None = ...,
    ) -> None: ...

class Summary(_message.Message):
    __slots__ = ("covariance", "jacobian", "jacobian_columns", "model_based", "naive_covariance")
    JACOBIAN_FIELD_NUMBER: _ClassVar[int]
    COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    NAIVE_COVARIANCE_FIELD_NUMBER: _ClassVar[int]
    MODEL_BASED_FIELD_NUMBER: _ClassVar[int]
    JACOBIAN_COLUMNS_FIELD_NUMBER: _ClassVar[int]
    jacobian: _containers.RepeatedScalarFieldContainer[float]
    covariance: _containers.RepeatedScalarFieldContainer[float]
    naive_covariance: _containers.RepeatedScalarFieldContainer[float]
    model_based: bool
    jacobian_columns: _containers.RepeatedScalarFieldContainer[str]
    def __init__(
        self,
        jacobian: _Iterable[float] | None = ...,
        covariance: _Iterable[float] | None = ...,
        naive_covariance: _Iterable[float] | None = ...,
        model_based: bool | None = ...,
        jacobian_columns: _Iterable[str] | None = ...,
    ) -> None: ...

class Request(_message.Message):
    __slots__ = (
        "checksum",
        "commitment",
        "format_version",
        "guards",
        "lacking",
        "left_out",
        "means",
        "outcomes",
        "request_id",
        "study",
        "target",
    )
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    STUDY_FIELD_NUMBER: _ClassVar[int]
    TARGET_FIELD_NUMBER: _ClassVar[int]
    MEANS_FIELD_NUMBER: _ClassVar[int]
    COMMITMENT_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    GUARDS_FIELD_NUMBER: _ClassVar[int]
    LACKING_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    request_id: str
    study: _struct_pb2.Struct
    target: str
    means: Matrix
    commitment: str
    checksum: str
    guards: Guards
    lacking: _containers.RepeatedScalarFieldContainer[str]
    left_out: _containers.RepeatedScalarFieldContainer[str]
    outcomes: _containers.RepeatedCompositeFieldContainer[OutcomeRequest]
    def __init__(
        self,
        format_version: int | None = ...,
        request_id: str | None = ...,
        study: _struct_pb2.Struct | _Mapping | None = ...,
        target: str | None = ...,
        means: Matrix | _Mapping | None = ...,
        commitment: str | None = ...,
        checksum: str | None = ...,
        guards: Guards | _Mapping | None = ...,
        lacking: _Iterable[str] | None = ...,
        left_out: _Iterable[str] | None = ...,
        outcomes: _Iterable[OutcomeRequest | _Mapping] | None = ...,
    ) -> None: ...

class OutcomeRequest(_message.Message):
    __slots__ = ("outcome", "request")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    outcome: str
    request: Request
    def __init__(
        self, outcome: str | None = ..., request: Request | _Mapping | None = ...
    ) -> None: ...

class Reason(_message.Message):
    __slots__ = ("code", "names")
    CODE_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    code: str
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, code: str | None = ..., names: _Iterable[str] | None = ...) -> None: ...

class Count(_message.Message):
    __slots__ = ("fewer_than", "value")
    VALUE_FIELD_NUMBER: _ClassVar[int]
    FEWER_THAN_FIELD_NUMBER: _ClassVar[int]
    value: int
    fewer_than: bool
    def __init__(self, value: int | None = ..., fewer_than: bool | None = ...) -> None: ...

class Tally(_message.Message):
    __slots__ = ("count", "what")
    WHAT_FIELD_NUMBER: _ClassVar[int]
    COUNT_FIELD_NUMBER: _ClassVar[int]
    what: str
    count: Count
    def __init__(self, what: str | None = ..., count: Count | _Mapping | None = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = (
        "augmentation",
        "cautions",
        "cell_sizes",
        "clipped",
        "clusters",
        "description",
        "dispersion",
        "dropped",
        "effective_n",
        "epsilon",
        "guards",
        "largest_weight",
        "learning_gains",
        "learning_shift",
        "left_out",
        "naive_augmentation",
        "outcome_coefficients",
        "outcome_relations",
        "outcome_sd",
        "profile",
        "residual_coefficients",
        "residual_confounding",
        "rows",
        "summary",
        "tallies",
    )
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DROPPED_FIELD_NUMBER: _ClassVar[int]
    CLIPPED_FIELD_NUMBER: _ClassVar[int]
    CLUSTERS_FIELD_NUMBER: _ClassVar[int]
    EFFECTIVE_N_FIELD_NUMBER: _ClassVar[int]
    AUGMENTATION_FIELD_NUMBER: _ClassVar[int]
    NAIVE_AUGMENTATION_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_RELATIONS_FIELD_NUMBER: _ClassVar[int]
    PROFILE_FIELD_NUMBER: _ClassVar[int]
    CAUTIONS_FIELD_NUMBER: _ClassVar[int]
    SUMMARY_FIELD_NUMBER: _ClassVar[int]
    GUARDS_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_SD_FIELD_NUMBER: _ClassVar[int]
    TALLIES_FIELD_NUMBER: _ClassVar[int]
    LARGEST_WEIGHT_FIELD_NUMBER: _ClassVar[int]
    LEFT_OUT_FIELD_NUMBER: _ClassVar[int]
    CELL_SIZES_FIELD_NUMBER: _ClassVar[int]
    DISPERSION_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_COEFFICIENTS_FIELD_NUMBER: _ClassVar[int]
    RESIDUAL_CONFOUNDING_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    LEARNING_GAINS_FIELD_NUMBER: _ClassVar[int]
    LEARNING_SHIFT_FIELD_NUMBER: _ClassVar[int]
    rows: int
    dropped: Count
    clipped: Count
    clusters: int
    effective_n: float
    augmentation: Matrix
    naive_augmentation: Matrix
    outcome_coefficients: Matrix
    outcome_relations: Matrix
    profile: Matrix
    cautions: _containers.RepeatedCompositeFieldContainer[Reason]
    summary: Summary
    guards: Guards
    outcome_sd: float
    tallies: _containers.RepeatedCompositeFieldContainer[Tally]
    largest_weight: float
    left_out: _containers.RepeatedScalarFieldContainer[str]
    cell_sizes: Matrix
    dispersion: float
    epsilon: float
    residual_coefficients: Matrix
    residual_confounding: float
    description: _containers.RepeatedCompositeFieldContainer[Line]
    learning_gains: Matrix
    learning_shift: Matrix
    def __init__(
        self,
        rows: int | None = ...,
        dropped: Count | _Mapping | None = ...,
        clipped: Count | _Mapping | None = ...,
        clusters: int | None = ...,
        effective_n: float | None = ...,
        augmentation: Matrix | _Mapping | None = ...,
        naive_augmentation: Matrix | _Mapping | None = ...,
        outcome_coefficients: Matrix | _Mapping | None = ...,
        outcome_relations: Matrix | _Mapping | None = ...,
        profile: Matrix | _Mapping | None = ...,
        cautions: _Iterable[Reason | _Mapping] | None = ...,
        summary: Summary | _Mapping | None = ...,
        guards: Guards | _Mapping | None = ...,
        outcome_sd: float | None = ...,
        tallies: _Iterable[Tally | _Mapping] | None = ...,
        largest_weight: float | None = ...,
        left_out: _Iterable[str] | None = ...,
        cell_sizes: Matrix | _Mapping | None = ...,
        dispersion: float | None = ...,
        epsilon: float | None = ...,
        residual_coefficients: Matrix | _Mapping | None = ...,
        residual_confounding: float | None = ...,
        description: _Iterable[Line | _Mapping] | None = ...,
        learning_gains: Matrix | _Mapping | None = ...,
        learning_shift: Matrix | _Mapping | None = ...,
    ) -> None: ...

class Line(_message.Message):
    __slots__ = ("figure", "level", "values", "variable", "withheld")
    FIGURE_FIELD_NUMBER: _ClassVar[int]
    VARIABLE_FIELD_NUMBER: _ClassVar[int]
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_FIELD_NUMBER: _ClassVar[int]
    figure: str
    variable: str
    level: str
    values: _containers.RepeatedScalarFieldContainer[float]
    withheld: _containers.RepeatedScalarFieldContainer[bool]
    def __init__(
        self,
        figure: str | None = ...,
        variable: str | None = ...,
        level: str | None = ...,
        values: _Iterable[float] | None = ...,
        withheld: _Iterable[bool] | None = ...,
    ) -> None: ...

class Reply(_message.Message):
    __slots__ = (
        "answer",
        "checksum",
        "format_version",
        "outcomes",
        "refusal",
        "request_id",
        "site",
    )
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    SITE_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    request_id: str
    site: str
    answer: Answer
    refusal: Reason
    checksum: str
    outcomes: _containers.RepeatedCompositeFieldContainer[OutcomeReply]
    def __init__(
        self,
        format_version: int | None = ...,
        request_id: str | None = ...,
        site: str | None = ...,
        answer: Answer | _Mapping | None = ...,
        refusal: Reason | _Mapping | None = ...,
        checksum: str | None = ...,
        outcomes: _Iterable[OutcomeReply | _Mapping] | None = ...,
    ) -> None: ...

class OutcomeReply(_message.Message):
    __slots__ = ("answer", "outcome", "refusal")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    outcome: str
    answer: Answer
    refusal: Reason
    def __init__(
        self,
        outcome: str | None = ...,
        answer: Answer | _Mapping | None = ...,
        refusal: Reason | _Mapping | None = ...,
    ) -> None: ...

class Sealed(_message.Message):
    __slots__ = (
        "content",
        "format_version",
        "keys",
        "recipients",
        "request_id",
        "sealed",
        "sender",
        "signature",
        "status",
        "study",
    )
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    SEALED_FIELD_NUMBER: _ClassVar[int]
    SENDER_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    STUDY_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    RECIPIENTS_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    CONTENT_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    sealed: str
    sender: str
    request_id: str
    study: str
    status: str
    recipients: _containers.RepeatedScalarFieldContainer[str]
    keys: _containers.RepeatedScalarFieldContainer[bytes]
    content: bytes
    signature: bytes
    def __init__(
        self,
        format_version: int | None = ...,
        sealed: str | None = ...,
        sender: str | None = ...,
        request_id: str | None = ...,
        study: str | None = ...,
        status: str | None = ...,
        recipients: _Iterable[str] | None = ...,
        keys: _Iterable[bytes] | None = ...,
        content: bytes | None = ...,
        signature: bytes | None = ...,
    ) -> None: ...
