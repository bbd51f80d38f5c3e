"""How time and memory grow with a file's size and with the number of sources.

    python benchmarks/scaling.py [rows] [sources]

In CPU time on one thread. `rows` writes 5 GB of generated files to benchmarks/out, once.
"""

import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet
from runner import OUT, print_table

import flower_tfl as tfl
from flower_tfl import scenarios

FOLDER = OUT / "large"
NAMES = [f"x{j}" for j in range(1, 21)]
STUDY = f"""outcome = "y"
family = "binary"
treatment = "trt"
covariates = {NAMES}
modifiers = ["x1"]
exchange = "summary"
"""


SURVIVAL = STUDY.replace("binary", "survival") + (
    f'time = "days"\nhorizon = 365\nmodels.follow_up = "{" + ".join(NAMES)}"\n'
)
PENALISED = STUDY + 'adjustment = "penalised"\n'
LARGE = {
    "binary.csv": STUDY,
    "binary.parquet": STUDY,
    "survival.csv": SURVIVAL,
    "penalised.parquet": PENALISED,
}


def patients(seed: int, rows: int, shift: float, timed: bool = False) -> pa.Table:
    generator = np.random.default_rng(seed)
    x = (generator.standard_normal((20, rows)) + shift).round(4)
    arm = generator.logistic(0.1 * x.sum(axis=0)) > 0
    risk = 0.1 * x[::2].sum(axis=0) + arm * (0.4 + 0.3 * x[0])
    columns = {**dict(zip(NAMES, x, strict=True)), "trt": arm * 1}
    if not timed:
        return pa.table(columns | {"y": (generator.logistic(risk) > 0) * 1})
    event, leaving = generator.exponential([900 * np.exp(-risk), 1500 * np.exp(0.2 * x[1])])
    days = np.ceil(np.minimum(event, leaving))
    return pa.table(columns | {"y": (event <= leaving) * 1, "days": days})


def data_file(millions: int, name: str) -> Path:
    if not (path := FOLDER / f"{millions}m-{name}").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        writer = csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter
        make = partial(patients, shift=0.05, timed=LARGE[name] is SURVIVAL)
        with writer(part := path.with_suffix(".part"), make(0, 1).schema) as file:
            for seed in range(millions):
                file.write_table(make(seed, 10**6))
        part.rename(path)
    (FOLDER / "study.toml").write_text(LARGE[name])
    return path


def least_seconds(tasks: list, turns: int) -> list[float]:
    """The tasks take turns, so that a busy spell slows all of them."""
    seconds = np.zeros((turns, len(tasks)))
    for turn, index in np.ndindex(seconds.shape):
        start = time.process_time()
        tasks[index]()
        seconds[turn, index] = time.process_time() - start
    return list(seconds.min(axis=0))


def command(*arguments: str) -> tuple[float, float]:
    """CPU seconds and peak GiB of the whole process."""
    child = subprocess.Popen(
        [sys.executable, "-m", "flower_tfl", *arguments], cwd=FOLDER, stdout=subprocess.DEVNULL
    )
    _, child.returncode, used = os.wait4(child.pid, 0)
    assert child.returncode == 0
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 2 ** (
        30 if sys.platform == "darwin" else 20
    )


def respond(millions: int, name: str) -> tuple[float, float]:
    path = data_file(millions, name)
    csv.write_csv(patients(99, 1000, 0, LARGE[name] is SURVIVAL), FOLDER / "target.csv")
    (FOLDER / "target.toml").write_text('name = "target"\ndata = "target.csv"\n')
    (FOLDER / "large.toml").write_text(f'name = "large"\ndata = "{path.name}"\n')
    command("request", "study.toml", "target.toml", "--out", "request.json")
    found = command("respond", "request.json", "large.toml", "--out", "reply.json", "--yes")
    assert '"answer"' in (FOLDER / "reply.json").read_text()
    for message in ("request.json", "reply.json"):
        (FOLDER / message).unlink()
    return found


def rows() -> None:
    table = []
    for name in LARGE:
        (before, _), (large, peak), (after, _) = (respond(size, name) for size in (1, 10, 1))
        small = (before + after) / 2
        table.append([name, f"{small:.0f}", f"{large:.0f}", f"{large / small:.1f}", f"{peak:.2f}"])
    print_table(["`respond` from", "1M rows, s", "10M rows, s", "Ratio", "Peak GiB"], table)


def sources() -> None:
    draws, table = [scenarios.generate("setting-1", 0, sources=n) for n in (20, 200)], []
    for primary, exchange in (
        ("fed_ss_naive", "summary"),
        ("fed_ss", "summary"),
        ("fed_bs", "summary"),
        ("fed_adaptive", "summary"),
        ("fed_adaptive", "replicates"),
    ):
        study = tfl.Study(
            **draws[0].study.model_dump() | {"primary": primary, "exchange": exchange}
        )
        tasks = [partial(tfl.simulate, study, draw.target, draw.sources) for draw in draws]
        few, many = least_seconds(tasks, 2)
        table.append([primary, exchange, f"{few:.2f}", f"{many:.1f}", f"{many / few:.1f}"])
    print_table(["Primary", "Exchange", "20 sources, s", "200 sources, s", "Ratio"], table, 2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"rows": rows, "sources": sources}
    for name in sys.argv[1:] or parts:
        parts[name]()
