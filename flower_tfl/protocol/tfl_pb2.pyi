from collections.abc import Iterable as _Iterable
from collections.abc import Mapping as _Mapping
from typing import ClassVar as _ClassVar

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

class Request(_message.Message):
    __slots__ = (
        "checksum",
        "commitment",
        "format_version",
        "means",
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
    format_version: int
    request_id: str
    study: _struct_pb2.Struct
    target: str
    means: Matrix
    commitment: str
    checksum: str
    def __init__(
        self,
        format_version: int | None = ...,
        request_id: str | None = ...,
        study: _struct_pb2.Struct | _Mapping | None = ...,
        target: str | None = ...,
        means: Matrix | _Mapping | None = ...,
        commitment: str | None = ...,
        checksum: str | None = ...,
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

class Answer(_message.Message):
    __slots__ = (
        "augmentation",
        "cautions",
        "clipped",
        "clusters",
        "dropped",
        "effective_n",
        "naive_augmentation",
        "outcome_coefficients",
        "outcome_relations",
        "profile",
        "rows",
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
    ) -> None: ...

class Reply(_message.Message):
    __slots__ = ("answer", "checksum", "format_version", "refusal", "request_id", "site")
    FORMAT_VERSION_FIELD_NUMBER: _ClassVar[int]
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    SITE_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    format_version: int
    request_id: str
    site: str
    answer: Answer
    refusal: Reason
    checksum: str
    def __init__(
        self,
        format_version: int | None = ...,
        request_id: str | None = ...,
        site: str | None = ...,
        answer: Answer | _Mapping | None = ...,
        refusal: Reason | _Mapping | None = ...,
        checksum: str | None = ...,
    ) -> None: ...
