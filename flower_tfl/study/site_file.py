"""A site's own file: its name, its data and how to read them, and its policy. It is never sent."""

import codecs
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, model_validator

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.study.settings import (
    SETTINGS_FORMAT,
    ExchangeName,
    Format,
    Label,
    Name,
    Number,
    Section,
    Settings,
    Text,
    Whole,
    at,
    read_toml,
)

# The [database] table. No message about it repeats what could be a password.


_PASSWORD_IN_URL = re.compile(r"://[^:/]*:[^@]*@|(?:password|pwd)(?:=|%3d)", re.IGNORECASE)
_READS = re.compile(r"(?:\s|--[^\n]*+|/\*.*?\*/|\()*+(?:select|with|table)\b", re.I | re.DOTALL)

FROM_THE_ENVIRONMENT = (
    'Put the password in an environment variable, and name that: password_env = "TFL_PASSWORD".'
)


class DatabaseTable(Section):
    url: Text
    query: Text
    password_env: Name | None = None


def _check_database(keys: Any) -> Any:
    """Refuse a password, and a query that is not a plain read.

    It raises InputError itself, since pydantic's message would show the value.
    """
    if keys is None or isinstance(keys, DatabaseTable):
        return keys
    if not isinstance(keys, dict):
        raise InputError("key 'database' should be a table: [database], with 'url' and 'query'.")
    if "password" in keys or _PASSWORD_IN_URL.search(str(keys.get("url"))):
        raise InputError(f"[database] holds a password. Take it out. {FROM_THE_ENVIRONMENT}")
    if not str(keys.get("password_env") or "none").isidentifier():
        raise InputError(
            f"key 'database.password_env' is no variable's name. {FROM_THE_ENVIRONMENT}"
        )
    query = keys.get("query")
    if isinstance(query, str) and not _READS.match(query):
        raise InputError(
            "key 'database.query' should be one query that starts with SELECT or WITH, such as "
            '"SELECT * FROM cohort". Make any view or table that it needs beforehand.'
        )
    return keys


Database = Annotated[DatabaseTable | None, BeforeValidator(_check_database)]

# The [policy] table.


Fingerprint = Annotated[str, StringConstraints(pattern="^[0-9a-f]{64}$")]
DateOrder = Literal["dmy", "mdy", "ymd"]
DurationUnit = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]


class PolicyTable(Section):
    """Disclosure limits, which no request can loosen."""

    min_cell: Annotated[Whole, Field(ge=0, le=10**6)] = 3
    max_parameter_share: Annotated[Number, Field(gt=0)] = 1 / 3
    min_effective_n: Annotated[Number, Field(ge=0)] = 10
    max_dominance: Annotated[Number, Field(gt=0, le=1)] = 0.5
    count: Literal["clusters", "rows"] = "clusters"
    exchanges: Annotated[tuple[ExchangeName, ...], Field(min_length=1)] = ("replicates", "summary")
    max_replicates: Annotated[Whole, Field(ge=2, le=limits.REPLICATES)] = 2000
    allowed_columns: tuple[Name, ...] | None = None
    share_outcome_model: bool = True
    approved_studies: tuple[Fingerprint, ...] | None = None
    review: bool = False
    epsilon_budget: Annotated[Number, Field(ge=0, le=limits.EPSILON)] = 4
    patient_id: Name | None = None


class Policy(PolicyTable, Settings):
    """A policy on its own, as `simulate` and `--policy` take it."""


def load_policy(path: str | os.PathLike[str]) -> PolicyTable:
    """The [policy] table of a site file, or a file that holds just a policy's keys."""
    keys = read_toml(Path(path))
    with at(path):
        if "policy" in keys:
            return SiteFile(**{"name": "any", **keys}).policy
        return Policy(**keys)


# How to read the data, and the file as a whole.


def _known_encoding(name: str) -> str:
    try:
        b"".decode(codecs.lookup(name).name)
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError('should be an encoding, such as "cp1250" or "shift_jis"') from None
    return name


class Reading(Section):
    """Answers to what a data file leaves ambiguous. All are optional."""

    encoding: Annotated[Text, AfterValidator(_known_encoding)] | None = None
    delimiter: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: Text | None = None
    missing_values: tuple[Label, ...] = ()
    date_order: DateOrder | None = None
    two_digit_years_from: Annotated[Whole, Field(ge=1800, le=2100)] | None = None
    duration_unit: DurationUnit | None = None


class RowByRow(Reading):
    """The same answers, for a reader that may infer nothing from the rows."""


class Layout(Section):
    """From a site's own file to the study's terms.

    columns  the study's column name -> the site's
    codes    the study's column name -> the site's code -> the study's level or number
    """

    read: Reading = Reading()
    columns: dict[Name, Name] = Field(default_factory=dict)
    codes: dict[Name, dict[Label, Label]] = Field(default_factory=dict)


class SiteFile(Layout, Settings):
    """All the keys of a site file."""

    format: Format = SETTINGS_FORMAT
    name: Name
    data: Text | None = None
    database: Database = None
    records: Name | None = None
    policy: PolicyTable = PolicyTable()
    peers: dict[Name, Text] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_source_of_data(self) -> Self:
        if self.data is not None and self.database is not None:
            raise InputError("it has both the key 'data' and [database]. Remove one.")
        return self
