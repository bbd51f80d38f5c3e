"""Runs many small jobs on every core, and can resume: each result is a line in a file."""

import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

OUT = Path(__file__).parent / "out"
Job = tuple[str, int]
"""A case's name, and a data set's number."""


def finished(log: Path) -> dict[Job, dict]:
    lines = log.read_text().split("\n")[:-1] if log.exists() else []  # the last may be cut off
    return {(record["case"], record["number"]): record for record in map(json.loads, lines)}


def run_all(
    log: Path, work: Callable[[Job], dict], jobs: Sequence[Job], processes: int
) -> list[dict]:
    """The records of all the jobs, running those that the log lacks."""
    done = finished(log)
    left = [job for job in jobs if job not in done]
    if left and processes:
        log.parent.mkdir(parents=True, exist_ok=True)
        if log.exists():
            os.truncate(log, log.read_bytes().rfind(b"\n") + 1)
        os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        shown = time.monotonic()
        with multiprocessing.get_context("spawn").Pool(processes) as pool, log.open("a") as file:
            for count, record in enumerate(pool.imap_unordered(work, left), 1):
                print(json.dumps(record), file=file, flush=True)
                done[record["case"], record["number"]] = record
                if time.monotonic() - shown > 30:
                    shown = time.monotonic()
                    print(f"{count} of {len(left)} data sets", file=sys.stderr, flush=True)
    return [done[job] for job in jobs if job in done]


def print_table(
    header: Sequence[str], rows: Sequence[Sequence[object]], text_columns: int = 1
) -> None:
    rule = ["---"] * text_columns + ["--:"] * (len(header) - text_columns)
    for row in (header, rule, *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()
