"""The demo's files: the RAND Health Insurance Experiment, which statsmodels ships."""

from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd

from flower_tfl.errors import AnalysisError, InputError
from flower_tfl.storage import file_errors, write_file

TARGET = 5
FREE_CARE = 11

STUDY = """\
# The RAND Health Insurance Experiment (public domain), first year, six sites.
# Does free care raise the number of doctor visits at site5, and for whom?
# Families were randomised, and the file does not identify them, so intervals are somewhat narrow.

name       = "Free care and doctor visits (RAND Health Insurance Experiment)"
outcome    = "visits"
family     = "count"            # binary | count | continuous
treatment  = "plan"
covariates = ["age", "sex", "income", "education", "diseases", "mental_health"]
modifiers  = ["sex", "age"]     # for whom does it work?
missing    = "drop"             # error | drop
exchange   = "summary"          # point estimates and covariances
adjustment = "penalised"        # ridge models: each site answers the part that it can
# To go back to the paper's GLMs, change the line above to: adjustment = "glm"
primary    = "fed_adaptive"     # or fed_bs, the paper's, which is shown beside it

[levels]                        # first: the control arm, or the reference
plan = ["cost sharing", "free"]
sex  = ["male", "female"]

[bootstrap]
replicates = 250
"""

SITE = """\
# One site's own file. It is never sent.
name = "{name}"
data = "{name}.csv"

[policy]                        # these are the defaults
min_cell = 3
min_effective_n = 10
share_outcome_model = true
"""


def rand_data() -> pd.DataFrame:
    """From the package's raw file, since statsmodels' loader leaves out the site."""
    path = metadata.distribution("statsmodels").locate_file(
        "statsmodels/datasets/randhie/src/randhie.csv"
    )
    try:
        rows = pd.read_csv(str(path)).query("year == 1")
    except OSError:
        raise AnalysisError(
            "this statsmodels does not ship the RAND data. Install version 0.15."
        ) from None
    return pd.DataFrame(
        {
            "site": [f"site{site:.0f}" for site in rows.site],
            "plan": np.where(rows.plan == FREE_CARE, "free", "cost sharing"),
            "visits": rows.mdvis,
            "any_spending": rows.binexp,
            "age": rows.xage,
            "sex": np.where(rows.female == 1, "female", "male"),
            "income": rows.income,
            "education": rows.educdec,
            "diseases": rows.disea,
            "mental_health": rows.mhi,
        }
    )


def write_demo(folder: Path) -> tuple[Path, list[Path]]:
    """The study file and the site files, the target's first. An edited file is never replaced."""
    files = {folder / "study.toml": STUDY}
    for name, rows in rand_data().groupby("site"):
        table = rows.drop(columns="site").to_csv(index=False, lineterminator="\n")
        files[folder / "sites" / f"{name}.csv"] = table
        files[folder / "sites" / f"{name}.toml"] = SITE.format(name=name)
    for path, text in files.items():
        with file_errors(path, "read"):
            if path.exists() and path.read_bytes() != text.encode():
                raise InputError(
                    f"{path} differs from the demo's, and would be lost. Choose another --out."
                )
    for path, text in files.items():
        write_file(path, text)
    study, *sites = (path for path in files if path.suffix == ".toml")
    return study, sorted(sites, key=lambda path: path.stem != f"site{TARGET}")
