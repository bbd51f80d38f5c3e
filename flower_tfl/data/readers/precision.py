"""A study's constants, found in a column that holds its numbers with fewer digits.

In single precision 99.9 is 99.9000015, which equals no code, level or bound. Only such cells
change: every other value stays as the file has it.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from flower_tfl.data.readers.raw import Cells, Storage, Value


def with_constants(cells: Cells, constants: Iterable[float | None]) -> Cells:
    """The cells, with each constant in place of what storing it made of it."""
    exact = {number for number in constants if number is not None and math.isfinite(number)}
    origins: dict[float, set[float]] = {}
    for constant in exact:
        for stored in _stored_forms(constant, cells.storage) - exact:
            origins.setdefault(stored, set()).add(constant)
    meant = {stored: found.pop() for stored, found in origins.items() if len(found) == 1}
    if not meant:
        return cells
    numbers = cells.numbers
    if numbers is not None:
        for stored, constant in meant.items():
            numbers = np.where(numbers == stored, constant, numbers)
    spelt: dict[Value, float] = {}
    for stored, constant in meant.items():
        spelt[stored] = spelt[repr(stored)] = constant
    return replace(
        cells,
        numbers=numbers,
        values=[spelt.get(value, value) for value in cells.values],
        labels={spelt.get(value, value): label for value, label in cells.labels.items()},
    )


def _stored_forms(number: float, storage: Storage | None) -> set[float]:
    with np.errstate(over="ignore"):
        single, half = float(np.float32(number)), float(np.float16(number))
    match storage:
        case ("float", size):
            forms = {single if size == 4 else half}
        case ("sas", size):
            forms = {_cut(number, size)}
        case ("transport", size):  # SAS adds a byte when it writes a short column to this format
            forms = {_cut_hexadecimal(number, size), _cut(number, size - 1)}
        case _:  # perhaps single once, and widened since: nobody measures 99.90000152587891
            forms = {single} if abs(number) < 2**16 and not single.is_integer() else set()
    return {form for form in forms if math.isfinite(form)}


def _cut(number: float, size: int) -> float:
    """SAS keeps the first bytes of a double."""
    fraction, exponent = math.frexp(number)
    bits = 8 * size - 11
    return math.ldexp(math.trunc(math.ldexp(fraction, bits)), exponent - bits)


def _cut_hexadecimal(number: float, size: int) -> float:
    """The first bytes of IBM's format: one for a power of 16, and the rest for a fraction."""
    shift = 8 * (size - 1) - 4 * math.ceil(math.frexp(number)[1] / 4)
    return math.ldexp(math.trunc(math.ldexp(number, shift)), -shift)
