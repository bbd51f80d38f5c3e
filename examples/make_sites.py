"""Write a study and three generated sites for the two Flower apps.

python examples/make_sites.py FOLDER
"""

import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from flower_tfl import scenarios

STUDY = """\
name       = "Generated data"
outcome    = "y"
family     = "binary"
treatment  = "trt"
covariates = ["x1", "x2", "x3", "x4"]
modifiers  = ["x1"]
"""

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
(folder / "study.toml").write_text(STUDY)
data = scenarios.generate("setting-1", seed=0, sources=2)
for name, rows in zip(
    ["target", "north", "south"], [data.target, *data.sources.values()], strict=True
):
    (folder / f"{name}.toml").write_text(f'name = "{name}"\ndata = "{name}.csv"\n')
    rows.to_csv(folder / f"{name}.csv", index=False)
    with closing(sqlite3.connect(folder / f"{name}.sqlite")) as database:
        rows.to_sql("patients", database, index=False, if_exists="replace")
