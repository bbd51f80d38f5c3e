"""Columns that are named like identifiers. They stay at the site, as evidence of repeats."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from flower_tfl.data.readers.raw import Value
from flower_tfl.data.readers.spelling import MISSING_MARKS
from flower_tfl.numerics.arrays import Floats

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
    return bool(_PATIENT.fullmatch(re.sub(r"[\W_]", "", name).casefold()))


def names_an_identifier(name: str) -> bool:
    """Of a patient, a stay, a hospital or anything else; but not `covid` or `opioid`."""
    return names_a_patient(name) or bool(_ANY.search(name.strip()))


def spare_identifiers(header: Sequence[str], used: Iterable[int]) -> list[int]:
    """Where the identifiers are that the study does not use, patients' first."""
    taken = set(used)
    found = [
        index
        for index, name in enumerate(header)
        if index not in taken and names_an_identifier(name) and header.count(name) == 1
    ]
    return sorted(found, key=lambda index: not names_a_patient(header[index]))[:MOST_READ]


def as_numbers(cells: Sequence[Value]) -> Floats:
    """Equal where the identifiers are, within one process; NaN where there is none.

    `7`, `007` and `7.0` are one identifier. `12E3` and `12000` are two, as are `1.1` and `1.10`.
    """
    with suppress(ValueError, TypeError):
        digits = "\n".join([*cast(Sequence[str], cells), ""]).replace(".0\n", "").replace("\n", "")
        if digits.isdecimal() and ((numbers := np.array(cells, dtype=float)) < 2**53).all():
            return numbers
    return np.fromiter(map(_as_number, cells), float, len(cells))


def _as_number(cell: Value) -> float:
    text = str(cell).strip()
    if cell is None or text.casefold() in MISSING_MARKS:
        return math.nan
    number = float(text) if _NUMERAL.fullmatch(text) else math.inf
    if abs(number) < 2**53 and ("." not in text.removesuffix(".0") or text == repr(number)):
        return number
    return hash(text) % 2**53
