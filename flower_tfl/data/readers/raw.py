"""What every reader gives and shares.

In order: the raw cells of the wanted columns, not yet interpreted; limits on size; how numbers are
spelt; and columns that are named like identifiers.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import IO, Literal, cast

import numpy as np

from flower_tfl import limits, memory
from flower_tfl.data.table import Note
from flower_tfl.errors import InputError
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.study.settings import tidy_text

Value = str | int | float | None
"""A cell as the file has it; None is a cell that the file itself marks as missing."""

Storage = tuple[Literal["float", "sas", "transport"], int]
"""How a file keeps a column's numbers, and in how many bytes, if that is fewer than 8."""

Wanted = Mapping[str, bool]
"""Column name -> whether its cells are codes (levels, identifiers) rather than amounts."""


@dataclass(frozen=True, eq=False)
class Cells:
    """One column as its file has it.

    Row i holds values[codes[i]] if codes[i] >= 0, and numbers[i] otherwise.

    Columns of codes are all `values`; columns of amounts are `numbers`, but for odd cells.
    `unreadable` says why a column has no values, as the rest of a sentence that names it.
    `order` has all the levels of an ordered factor, from the first to the last.
    """

    codes: Integers | None
    values: Sequence[Value] = ()
    numbers: Floats | None = None
    labels: Mapping[Value, str] = field(default_factory=dict)
    storage: Storage | None = None
    unreadable: str = ""
    order: Sequence[Value] = ()

    def take(self, rows: Integers) -> "Cells":
        codes = None if self.codes is None else self.codes[rows]
        numbers = None if self.numbers is None else self.numbers[rows]
        return replace(self, codes=codes, numbers=numbers)


@dataclass(frozen=True)
class Unsettled:
    """A column's dates or durations that cannot be read for certain, why, and the way out."""

    values: frozenset[Value]
    problem: str
    remedy: str


@dataclass(frozen=True, eq=False)
class RawTable:
    """The wanted columns of a file, a frame or a query.

    cells        by name; it lacks a wanted column that the header has twice or not at all
    lines        where each row is in the file, counted in `unit`s
    identifiers  columns that are not wanted, and are named like identifiers
    """

    place: str
    header: tuple[str, ...]
    cells: dict[str, Cells]
    lines: Integers
    unit: str = "row"
    decimal: str = "."
    notes: tuple[Note, ...] = ()
    identifiers: Mapping[str, Floats] = field(default_factory=dict)

    def take(self, rows: Integers, place: str) -> "RawTable":
        """Some of the rows, under a new name for messages, and without the file's notes."""
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        spare = {name: values[rows] for name, values in self.identifiers.items()}
        return replace(
            self, place=place, cells=cells, lines=self.lines[rows], notes=(), identifiers=spare
        )

    def where(self, rows: np.ndarray) -> str:
        """The first row that a mask picks: `line 12`."""
        return f"{self.unit} {self.lines[np.argmax(rows)]:,}"


def positions(name: str, header: Sequence[str]) -> list[int]:
    """Where a name is in a header: as spelt if possible, else whatever its letter case."""
    key = tidy_text(name)
    names = [tidy_text(entry) for entry in header]
    exact = [index for index, entry in enumerate(header) if entry == name]
    spelt = [index for index, entry in enumerate(names) if entry == key]
    loose = [index for index, entry in enumerate(names) if entry.casefold() == key.casefold()]
    return exact or spelt or loose


def locate(wanted: Wanted, header: Sequence[str]) -> dict[str, int]:
    """The wanted columns that the header has once. No column serves for two names."""
    located = {}
    for name in wanted:
        places = positions(name, header)
        if len(places) == 1:
            located[name] = places[0]
    taken = list(located.values())
    return {
        name: index
        for name, index in located.items()
        if taken.count(index) == 1 or tidy_text(header[index]) == tidy_text(name)
    }


# Refusing data that are too large, before the time and the memory are spent.


ADVICE = "Export only the study's patients and columns, a row for each patient."
BYTES_PER_CELL = 10


def check_size(rows: int = 0, unpacked: int = 0, columns: int = 0) -> None:
    """Refuse data that pass a limit, or whose `columns` of `rows` would not fit in memory."""
    if rows > limits.DATA_ROWS:
        raise InputError(f"it has over {limits.DATA_ROWS:,} rows, the limit. {ADVICE}")
    if unpacked > limits.DATA_BYTES:
        raise InputError(
            f"unpacked, it passes the limit of {limits.DATA_BYTES >> 30} GiB. {ADVICE}"
        )
    memory.require(BYTES_PER_CELL * rows * columns, f"reading its {rows:,} rows")


def _newlines(block: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))


def count_lines(stream: IO[bytes], columns: int, step: Callable[[], None]) -> None:
    """Check a text's size without keeping any of it, and go back to its start."""
    lines = size = 0
    while block := stream.read(2**22):
        lines += _newlines(block)
        size += len(block)
        check_size(lines - limits.HEADER_SEARCH, size)
        step()
    memory.require(BYTES_PER_CELL * lines * columns, f"reading its {lines:,} lines")
    stream.seek(0)


# Numbers and missing-value marks as people type them.


MISSING_MARKS = frozenset(
    ["", "na", "n/a", "nan", "null", "<na>", "#n/a", "#null!", "\\n", ".", "._"]
    + ["-nan", "+nan"]  # C
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # SAS and Stata
)

MERGED = "#MERGED!"
UNCALCULATED = "#UNCALCULATED!"
"""What the workbook reader puts in a cell that only looks blank."""

SHEET_ERROR = re.compile(r"#(?:DIV/0!|NAME\?|GETTING_DATA|[A-Z]{3,}!)")

MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")

_PLAIN = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)")
_LOOKALIKES = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_TRUTH = {"true": 1.0, "false": 0.0}


def as_number(value: Value, decimal: str = ".", grouped: bool = False) -> float | None:
    """A cell as a number, or None if it is not plainly one.

    `1,234.5` is plain. `1,234` is read as a thousand only if `grouped`: the mark was declared.
    """
    if not isinstance(value, str):
        return None if value is None else float(str(value))  # a huge integer becomes infinite
    text = tidy_text(value).translate(_LOOKALIKES).casefold()
    if text in _TRUTH:
        return _TRUTH[text]
    other_mark = re.escape("," if decimal == "." else ".")
    mark = re.escape(decimal)
    lead = "[+-]?[1-9][0-9]{0,2}"
    if re.fullmatch(f"{lead}(?:[ \u202f'’][0-9]{{3}})+(?:{mark}[0-9]+)?", text):
        text = re.sub("[ \u202f'’]", "", text)
    elif groups := re.fullmatch(f"{lead}((?:{other_mark}[0-9]{{3}})+)({mark}[0-9]+)?", text):
        if not (grouped or groups[2] or len(groups[1]) > 4):
            return None
        text = re.sub(other_mark, "", text)
    elif re.search(other_mark, text):
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def find_decimal(columns: Iterable[Iterable[str]], point_may_group: bool) -> str | None:
    """The decimal mark that cells of amounts show, or None if they show none.

    A cell such as `1,234` proves nothing. If all are like that, the reader must be told, and so
    for `1.234` where `point_may_group` (in a file with semicolons).
    """
    text = "\n".join("\n".join(column) for column in columns)
    proof = {}
    ambiguous = {}
    for mark in ".,":
        if mark not in text:
            continue
        thousand = rf"[ \t]*[+-]?[1-9][0-9]{{0,2}}\{mark}[0-9]{{3}}[ \t]*$"
        number = rf"[ \t]*[+−-]?[0-9., ]*?\{mark}[0-9]+(?:[eE][+-]?[0-9]+)?[ \t]*$"
        # Groups of thousands, or a date, perhaps with a time: 31.03.2021 14.30
        groups = rf"[ \t]*[+-]?[0-9]+(?:\{mark}[0-9]+){{2,}}(?:,?[ \t].*)?$"
        pattern = re.compile(rf"^(?!{thousand}|{groups}){number}", re.MULTILINE)
        both = "." in text and "," in text
        proof[mark] = len(pattern.findall(text)) if both else int(bool(pattern.search(text)))
        ambiguous[mark] = None if proof[mark] else re.search(f"^{thousand}", text, re.MULTILINE)
    if any(proof.values()):
        return max(proof, key=lambda mark: proof[mark])
    cell = ambiguous.get(",") or (point_may_group and ambiguous.get("."))
    if cell:
        raise InputError(
            f"{cell[0].strip()!r} could be about one or about a thousand, and no other number in "
            'the file settles it. Save the numbers without thousands marks, or set decimal = "." '
            'or "," under [read] in the site file.'
        )
    return "." if ambiguous.get(".") else None


# Columns that are named like identifiers. They stay at the site, as evidence of repeats.


MOST_READ = 3

_PERSON = "(?:patient|pat|pt|person|subject|subj|usubj|participant|individual|member|bene|record)"
_NUMBER = "(?:id|identifier|key|no|nr|num|number|code)"
_PATIENT = re.compile(
    rf"(?:unique|study|pseudo|anon)?(?:{_PERSON}{_NUMBER}|id{_PERSON})|patient|subject|participant"
    r"|id|pid|eid|uid|mrn|seqn|pseudonym|nhs(?:no|number)|medicalrecordnumber"
)
_ANY = re.compile(r"(?i:^id[\W_]|[\W_](?:id|uuid|identifier)$|^uuid$)|[a-z]I[Dd]$")
_NUMERAL = re.compile(r"[+-]?\d+(?:\.\d+)?")


def names_a_patient(name: str) -> bool:
    """Whether a column's name is that of a patient's identifier."""
    return bool(_PATIENT.fullmatch(re.sub(r"[\W_]", "", name).casefold()))


def names_an_identifier(name: str) -> bool:
    """Whether a name is an identifier's: of a stay or a ward, but not `covid` or `opioid`."""
    return names_a_patient(name) or bool(_ANY.search(name.strip()))


def spare_identifiers(header: Sequence[str], used: Iterable[int]) -> list[int]:
    """Where the identifiers are that the study does not use, patients' first."""
    taken = set(used)
    unused = [
        index
        for index, name in enumerate(header)
        if index not in taken and names_an_identifier(name) and header.count(name) == 1
    ]
    return sorted(unused, key=lambda index: not names_a_patient(header[index]))[:MOST_READ]


def as_numbers(cells: Sequence[Value]) -> Floats:
    """Identifiers as numbers, equal where they are, within one process. NaN if there is none.

    `7`, `007` and `7.0` are one identifier. `12E3` and `12000` are two, as are `1.1` and `1.10`.
    """
    with suppress(ValueError, TypeError):
        digits = "\n".join([*cast(Sequence[str], cells), ""]).replace(".0\n", "").replace("\n", "")
        if digits.isdecimal():
            numbers = np.array(cells, dtype=float)
            if (numbers < 2**53).all():
                return numbers
    return np.fromiter(map(_as_number, cells), float, len(cells))


def _as_number(cell: Value) -> float:
    """One identifier's own number if a double can hold it, and otherwise a hash of its text."""
    text = str(cell).strip()
    if cell is None or text.casefold() in MISSING_MARKS:
        return math.nan
    number = float(text) if _NUMERAL.fullmatch(text) else math.inf
    if abs(number) < 2**53 and ("." not in text.removesuffix(".0") or text == repr(number)):
        return number
    return hash(text) % 2**53
