"""Reading a million rows, from files as people save them and from PostgreSQL, beside pandas.

    python benchmarks/reading.py [files] [r] [database]

In CPU time on one thread, but for the database: elapsed time, and the peak memory of a process.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
sys.path.append(str(Path(__file__).parent.parent / "tests"))

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from runner import print_table
from scaling import NAMES, STUDY, least_seconds, patients

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table, read_for
from flower_tfl.study.site_file import Layout, Reading

ROWS = 10**6


def as_csv(table: pa.Table, remark: str = "seen") -> str:
    table = table.append_column("remark", pa.repeat(remark, len(table)))
    csv.write_csv(table, sink := pa.BufferOutputStream(), csv.WriteOptions(quoting_style="none"))
    return sink.getvalue().to_pybytes().decode()


def with_row_names(text: str, delimiter: str) -> str:
    header, *rows = text.replace(",", delimiter).splitlines()
    return "\n".join([header, *(f'"{n}"{delimiter}{row}' for n, row in enumerate(rows, 1)), ""])


def cases(table: pa.Table, whole: pa.Table):
    """Each file's name, its text, the encoding to declare, and what pandas must be told."""
    clean = as_csv(table)
    yield "Clean", clean, None, {}
    yield '`encoding = "utf-8"`', clean, "utf-8", {}
    yield "UTF-16", clean, None, {"encoding": "utf-16"}
    yield "An early blank line", clean.replace("seen\n", "seen\n\n", 1), None, {}
    yield "An early row of commas", clean.replace("seen\n", f"seen\n{',' * 22}\n", 1), None, {}
    yield "An early line break in quotes", clean.replace("seen", '"se\nen"', 1), None, {}
    yield "A line break in every row", clean.replace("seen", '"se\nen"'), None, {}
    yield "An early inch mark", clean.replace("seen", "5'11\"", 1), None, {}
    yield "An inch mark in every row", clean.replace("seen", "5'11\""), None, {}
    yield "R's row names", with_row_names(clean, ","), None, {}
    yield "The same, between spaces", with_row_names(clean, " "), None, {"sep": " "}
    yield "Whole numbers, and I21.9 in an unused column", as_csv(whole, "I21.9"), None, {}


def files(folder: Path, study: tfl.Study) -> None:
    table, path, found = patients(0, ROWS, 0), folder / "data.csv", []
    whole = pa.table({n: np.rint(table[n].to_numpy() * 10).astype(int) for n in NAMES})
    whole = whole.append_column("trt", table["trt"]).append_column("y", table["y"])
    digests = [load_table(study, one.to_pandas(), "large").digest() for one in (table, whole)]
    for name, text, declared, told in cases(table, whole):
        path.write_text(text, told.get("encoding", "utf-8"))
        layout = Layout(read=Reading(encoding=declared))
        read = partial(read_for, [study], path, "large", layout)
        checked = partial(load_table, study, path, "large", layout)
        assert checked().digest() == digests["Whole" in name]
        found.append(compared(name, [partial(pd.read_csv, path, **told), read, checked]))
    print_table(["File", "`read_csv`, s", "Read, times that", "Read and checked"], found)


def compared(name: str, tasks: list) -> list[str]:
    theirs, *own = least_seconds(tasks, 2)
    return [name, f"{theirs:.2f}", *(f"{one / theirs:.1f}" for one in own)]


def r(folder: Path, study: tfl.Study) -> None:
    """pandas reads no .rds, so it gets the same table as a gzipped CSV: R compresses too."""
    frame = patients(0, ROWS // 10, 0).to_pandas()
    frame = frame.assign(**{f"note{j}": f"seen {j} " + frame.index.astype(str) for j in range(5)})
    frame.to_csv(text := folder / "data.csv.gz", index=False)
    script = f'saveRDS(read.csv("{text}"), "{(path := folder / "data.rds")}")'
    subprocess.run(["Rscript", "-e", script], check=True)
    tasks = [partial(read_for, [study], path, "large", Layout())]
    tasks = [partial(pd.read_csv, text), *tasks, partial(load_table, study, path, "large")]
    found = compared("`.rds`, 100,000 rows with five unused columns of text", tasks)
    print_table(["File", "`read_csv`, s", "Read, times that", "Read and checked"], [found])


TIMED = """
import os, resource, time, pandas, sqlalchemy, flower_tfl as tfl
url = sqlalchemy.make_url({url!r}).set(password=os.environ["TFL_PASSWORD"])
start = time.perf_counter()
{task}
peak = [line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")]
print(time.perf_counter() - start, int(peak[0]) / 2**20)
"""
READERS = {
    "`pandas.read_sql`": 'pandas.read_sql("SELECT * FROM cohort", sqlalchemy.create_engine(url))',
    "Read and checked": 'tfl.Site.load("site.toml")._read_table(tfl.Study.load("study.toml"))',
}


def database(folder: Path, _: tfl.Study) -> None:
    from postgres import PASSWORD, running_postgres

    os.environ["TFL_PASSWORD"], found = PASSWORD, []
    with running_postgres() as server:
        server.load("cohort", patients(0, ROWS, 0).to_pandas().rename_axis("mrn").reset_index())
        server.run("VACUUM cohort")
        (folder / "site.toml").write_text(
            f'name = "large"\n[database]\nurl = "{server.url}"\npassword_env = "TFL_PASSWORD"\n'
            'query = "SELECT * FROM cohort"\n'
        )
        for name, task in READERS.items():
            command = [sys.executable, "-c", TIMED.format(url=server.url, task=task)]
            runs = [subprocess.check_output(command, cwd=folder).split() for _ in range(2)]
            seconds, peak = np.array(runs, dtype=float).min(axis=0)
            found.append([name, f"{seconds:.1f}", f"{peak:.2f}"])
    print_table(["From PostgreSQL", "Seconds", "Peak GiB"], found)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"files": files, "r": r, "database": database}
    with tempfile.TemporaryDirectory() as scratch:
        (plan := Path(scratch, "study.toml")).write_text(STUDY)
        for part in sys.argv[1:] or parts:
            parts[part](Path(scratch), tfl.Study.load(plan))
