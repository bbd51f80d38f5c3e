"""Run a frozen study, and compare its numbers with those in `tests/frozen/`.

A study's numbers are {table: {column: [cells]}}. A message is a table too, whose columns are its
fields. Only the public interface and the wire format are used, so that any module may move.

Run this file to freeze the numbers again. CONTRIBUTING.md says when.
"""

import json
import lzma
import math
import os
import sys
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import pandas as pd
from frozen_studies import CASES, MANY_ROWS, METHODS
from google.protobuf.message import Message

import flower_tfl as tfl
from flower_tfl.protocol import tfl_pb2

FOLDER = Path(__file__).with_name("frozen")
TABLES = ("tidy", "effects", "sites", "flow", "baseline", "leave_one_out", "sensitivity")
PROSE = ("reason", "notes")
"""Columns whose wording may change. `reason_code` is frozen."""
NOT_FROZEN = ("request_id", "commitment", "study")
"""Two digests, which change with a number's last bit, and the study as it was given."""
DIGITS = 10
STRICT = 1e-8


def simulate(case):
    """The case's Result."""
    sources = case.sites()
    target = sources.pop("home")
    study = tfl.Study(**case.study_keys())
    return tfl.simulate(
        study, target, sources, target_name="home", policy=case.policy, engine=case.engine
    )


def numbers_of(case, wanted=TABLES):
    """The request, each reply and each table of the result; or the kind of error in its place."""
    with _listening() as tables, warnings.catch_warnings():
        warnings.simplefilter("ignore", tfl.TFLWarning)
        try:
            result = simulate(case)
        except tfl.TFLError as error:
            return tables | {"error": {"type": [type(error).__name__]}}
    tables |= _result_tables(result, wanted)
    for outcome, further in result.outcomes.items():
        for name, table in _result_tables(further, wanted).items():
            tables[f"{name} of {outcome}"] = table
    return tables


@contextmanager
def _listening():
    """Gives a dict that fills with the messages that pass through any of Flower's ClientApps."""
    from flwr.clientapp import ClientApp

    tables = {}
    answer = ClientApp.__call__

    def answer_and_record(app, message, context):
        sent = message.content["tfl.config"]["tfl.request"]
        tables["request"] = _fields(tfl_pb2.Request.FromString(sent))
        response = answer(app, message, context)
        reply = tfl_pb2.Reply.FromString(response.content["tfl.config"]["tfl.reply"])
        fields = _fields(reply)
        for name, array in response.content["tfl.arrays"].items():
            fields[f"answer.{name}.values"] = array.numpy().ravel().tolist()
        tables[f"reply of {reply.site}"] = fields
        return response

    with mock.patch.object(ClientApp, "__call__", answer_and_record):
        yield tables


def _fields(message, prefix=""):
    """Each field that is sent, by its dotted path, as a list."""
    fields = {}
    for descriptor, value in message.ListFields():
        path = prefix + descriptor.name
        if descriptor.name in NOT_FROZEN:
            continue
        if isinstance(value, Message):
            fields |= _fields(value, f"{path}.")
        elif isinstance(value, str | int | float):
            fields[path] = [value]
        elif descriptor.message_type is None:
            fields[path] = list(value)
        else:
            for position, item in enumerate(value):
                fields |= _fields(item, f"{path}.{position}.")
    return fields


def _result_tables(result, wanted):
    tables = {"result": {"complete": [result.complete]}}
    tables["spread"] = {name: [value] for name, value in result.spread.items()}
    for name in wanted:
        frame = getattr(result, name)().drop(columns=list(PROSE), errors="ignore")
        tables[name] = {
            column: [None if pd.isna(cell) else cell for cell in cells.tolist()]
            for column, cells in frame.items()
        }
    return tables


def differences(name, frozen, computed, strict=False):
    """A line for each column that has changed. A new table or column is no change."""
    lines = []
    for table, columns in frozen.items():
        if table not in computed:
            lines.append(f"{name}: the table {table!r} is gone")
            continue
        for column, cells in columns.items():
            allowed = STRICT if strict else tolerance(CASES[name], table, column)
            change = _change(cells, computed[table].get(column), allowed)
            if change:
                lines.append(f"{name}: table {table!r}, column {column!r}{change}")
    return lines


def tolerance(case, table, column):
    """How far a number may move from one processor to another.

    The GLMs' replicates take steps in single precision, and stop by a rule. Each comment has the
    most that was measured between OpenBLAS's Haswell, Nehalem and SkylakeX kernels.
    """
    is_reply = table.startswith("reply")
    if case.method not in ("replicates", "summary") or table in ("request", "flow", "baseline"):
        return STRICT
    if case.method == "summary" and is_reply:
        return STRICT
    if is_reply and column.endswith("outcome_coefficients.values"):
        return 2e-5  # 2e-6, at a small source
    if case.method == "replicates" and max(case.rows) >= MANY_ROWS:
        return 2e-6  # 2e-7, where the bootstrap weights are in single precision too
    return 1e-7  # 1e-8


def _change(frozen, computed, allowed):
    if computed is None:
        return " is gone"
    if len(computed) != len(frozen):
        return f" had {len(frozen)} rows, and has {len(computed)}"
    rows = [row for row, cell in enumerate(frozen) if distance(cell, computed[row]) > allowed]
    if not rows:
        return ""
    worst = max(rows, key=lambda row: distance(frozen[row], computed[row]))
    return (
        f", row {worst}: was {frozen[worst]!r}, is {computed[worst]!r} "
        f"({len(rows)} of {len(frozen)} rows differ by more than {allowed:g})"
    )


def distance(frozen, computed):
    """Absolute for a number up to 1, and relative above. Infinite for any other change."""
    if frozen == computed:
        return 0.0
    if not all(isinstance(cell, int | float) for cell in (frozen, computed)):
        return math.inf
    if math.isnan(frozen) and math.isnan(computed):
        return 0.0
    if not (math.isfinite(frozen) and math.isfinite(computed)):
        return math.inf
    return abs(computed - frozen) / max(1, abs(frozen))


@cache
def frozen_by(method):
    """{study: numbers} for the studies of one method."""
    path = FOLDER / f"{method}.json.xz"
    return json.loads(lzma.decompress(path.read_bytes())) if path.exists() else {}


def frozen_numbers(name):
    return frozen_by(CASES[name].method)[name]


def freeze(method):
    """Write one method's file, and print what has changed in it."""
    studies = {name: numbers_of(case) for name, case in CASES.items() if case.method == method}
    for name, numbers in studies.items():
        earlier = frozen_by(method).get(name)
        lines = differences(name, earlier, numbers, strict=True) if earlier else [f"{name}: new"]
        for line in lines:
            print(line)
    rounded = json.loads(json.dumps(studies), parse_float=lambda text: _rounded(float(text)))
    text = json.dumps(rounded, indent=0, sort_keys=True)
    (FOLDER / f"{method}.json.xz").write_bytes(lzma.compress(text.encode()))


def _rounded(number):
    return float(f"{number:.{DIGITS}g}")


def is_strict():
    return os.environ.get("TFL_FROZEN") == "strict"


if __name__ == "__main__":
    for chosen in sys.argv[1:] or METHODS:
        freeze(chosen)
