"""What study and site files share: TOML in, and one clear message for any mistake."""

import math
import os
import re
import tomllib
import typing
import unicodedata
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import ErrorDetails

from flower_tfl import limits
from flower_tfl.errors import InputError, Problems, close_matches, quoted, shortened
from flower_tfl.storage import read_text
from flower_tfl.study.formula import number_text

SETTINGS_FORMAT = 1


@lru_cache(maxsize=4096)
def tidy_text(text: str) -> str:
    """Text without the differences that nobody can see."""
    spaced = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    return re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", spaced).strip()


def as_label(value: object) -> str:
    """A level or code as text, however it was typed: 1, 1.0 and "1" are one level."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and math.isfinite(value):
        return number_text(value)
    if isinstance(value, int | str):
        return tidy_text(str(value))
    raise ValueError("should be text, a number, true or false")


def _name(text: str) -> str:
    if not tidy_text(text) or len(text) > limits.NAME_LENGTH:
        raise ValueError(f"should have 1 to {limits.NAME_LENGTH} characters, not only spaces")
    return text


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number")
    return value


def _known_format(version: int) -> int:
    if version != SETTINGS_FORMAT:
        raise ValueError(f"should be {SETTINGS_FORMAT}; a newer format needs a newer flower-tfl")
    return version


Text = Annotated[str, pydantic.StringConstraints(min_length=0)]  # refuses broken Unicode
Name = Annotated[Text, AfterValidator(_name)]
Label = Annotated[Text, BeforeValidator(as_label)]
Whole = Annotated[int, BeforeValidator(_not_a_flag)]
Number = Annotated[float, pydantic.AllowInfNan(False), BeforeValidator(_not_a_flag)]
ExchangeName = Literal["replicates", "summary", "private"]
Epsilon = Annotated[Number, Field(ge=limits.LEAST_EPSILON, le=limits.EPSILON)]
Format = Annotated[Whole, AfterValidator(_known_format)]


@contextmanager
def at(place: object) -> Iterator[None]:
    """Put the place in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


class Section(pydantic.BaseModel):
    """A table of a settings file."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")


class Settings(Section):
    """A whole settings file. A mistake in it raises InputError, never pydantic's own error."""

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except pydantic.ValidationError as error:
            errors = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
            explanations = (_explain(type(self), item) for item in errors[: Problems.MOST_TOLD])
            raise InputError("\n  ".join(dict.fromkeys(explanations))) from None

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> study = tfl.Study.load("study.toml")  # doctest: +SKIP
        """
        keys = read_toml(Path(path))
        with at(path):
            return cls(**keys)


def read_toml(path: Path) -> dict[str, Any]:
    """A settings file's keys. If it is not valid TOML, the error says how to mend it."""
    text = read_text(path, limits.SETTINGS_BYTES)
    try:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(text)
        return tomllib.loads(text.replace("\xa0", " "))  # as text pasted from a page has them
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML ({error}). {_toml_advice(text, str(error))}"
        ) from None


def _toml_advice(text: str, error: str) -> str:
    """How to mend a syntax error.

    Only the line at fault is looked at, since a comment elsewhere may hold any character.
    """
    line_number = re.search(r"at line (\d+)", error)
    if line_number:
        text = text.split("\n")[int(line_number[1]) - 1]
    if re.search("overwrite|twice|Duplicate", error):
        return "Give each key and each [table] once: change the one that is there."
    if text.lstrip().startswith("```"):
        return "Remove the lines of backticks around the text."
    if any(quote in text.partition("#")[0] for quote in "“”‘’"):
        return 'Replace curly quotes with straight ones (").'
    if "\\" in text:
        return "Write a Windows path with / or in single quotes: data = 'C:\\data\\a.csv'."
    if re.search(r"=\s*(?:True|False|TRUE|FALSE)\b", text):
        return "Write true and false in small letters."
    if re.search(r"=\s*-?(?:\d+,\d|\.\d)", text):
        return "Write a number as 0.95, and a list in brackets."
    if "Unclosed" in error:
        return "Put commas between a list's items, and close its bracket."
    return 'Write each line as key = value, with text in quotes: outcome = "death".'


def misplaced(key: str) -> str:
    """The message for a top-level key that was written inside a table."""
    return f"key {key!r} is in the wrong table. Move it above the first [table]."


def _explain(model: type[Section], error: ErrorDetails) -> str:
    """One of pydantic's errors, as a sentence that names the key and the way out."""
    place = error["loc"]
    key = ".".join(shortened(part) for part in place if isinstance(part, str) and part != "[key]")
    if error["type"] == "missing":
        return f"key {key!r} is missing. Add it."
    if error["type"] == "extra_forbidden":
        if len(place) > 1 and place[-1] in model.model_fields:
            return misplaced(key)
        for table, field in model.model_fields.items():
            if len(place) == 1 and place[0] in getattr(field.annotation, "model_fields", ()):
                return f"key {key!r} belongs under [{table}]. Move it there."
        hint = close_matches(str(place[-1]), _keys_at(model, place[:-1]))
        return f"key {key!r} is not known. {hint}"
    # A line added at the end of a file falls into its last table, whose keys may be any name.
    in_open_table = (
        len(place) == 2 and typing.get_origin(model.model_fields[str(place[0])].annotation) is dict
    )
    if (
        in_open_table
        and place[1] in model.model_fields
        and _is_setting(model, place[1], error["input"])
    ):
        return misplaced(key)
    rule = error["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if error["type"] == "tuple_type":
        rule = 'should be a list, such as ["a", "b"]'
    elif error["type"] in ("dict_type", "model_type"):
        rule = "should be a table of keys"
    rule = rule.replace("Tuple should", "should").replace(" after validation", "")
    return f"key {key!r} is {quoted([error['input']])}, but {rule}."


def _is_setting(model: type[Section], key: int | str, value: object) -> bool:
    """Whether a value would do for that key at the top of the file, and is not a column's name."""
    kind: Any = model.model_fields[str(key)].annotation
    try:
        pydantic.TypeAdapter(kind).validate_python(value)
    except pydantic.ValidationError:
        return False
    return key not in ("outcome", "treatment", "name")


def _keys_at(kind: Any, place: tuple[int | str, ...]) -> list[str]:
    """The keys that are allowed in the table at this place in a file."""
    for part in place:
        if typing.get_origin(kind) in (dict, Mapping):
            kind = typing.get_args(kind)[1]
        else:
            kind = kind.model_fields[part].annotation
    return list(kind.model_fields)
