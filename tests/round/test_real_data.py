"""Other people's files, which are not in this repository.

Set FLOWER_TFL_TEST_DATA to a folder with `ist.csv` (International Stroke Trial, with the derived
columns POOR6M and ALERT), `nhefs.csv` (with `birth_region`), `breast_rotterdam_gbsg.csv` (the
node-positive patients of R's `survival::rotterdam` and `gbsg`), `bladder.csv` (from R's frailtyHL)
and `formats/` (the sample files of pyreadstat, haven and readxl).
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, of, write_toml

import flower_tfl as tfl
from flower_tfl.data.readers.decode import Decoder, Vocabulary
from flower_tfl.data.readers.read import read_raw
from flower_tfl.study.site_file import Reading

FOLDER = Path(os.environ.get("FLOWER_TFL_TEST_DATA", "absent")).absolute()
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not FOLDER.is_dir(), reason="FLOWER_TFL_TEST_DATA is not set"),
]
DECODER = Decoder(".", Vocabulary((), "."))

STROKE = {
    "outcome": "POOR6M",
    "family": "binary",
    "treatment": "RXASP",
    "covariates": ["AGE", "SEX", "RSBP", "ALERT"],
    "modifiers": ["SEX"],
    "missing": "drop",
    "levels": {"RXASP": ["N", "Y"], "SEX": ["F", "M"], "ALERT": ["N", "Y"]},
}


def test_the_stroke_trial_by_country(cli):
    plan = write_toml(Path("study.toml"), STROKE)
    assert (
        cli(
            "run",
            plan,
            FOLDER / "ist.csv",
            "--site-column",
            "COUNTRY",
            "--target",
            "NORW",
            "--out",
            "o",
            "--no-report",
        ).status
        == 0
    )
    result = tfl.Result.load("o")
    assert len(result.sites()) == 36 and result.sites().reason.str.endswith(".").all()
    assert result.tidy().notna().all().all() and result.tidy().estimator.nunique() == 6


def column(file, name):
    return DECODER.amounts(
        read_raw(FOLDER / "formats" / file, {name: False}, Reading(), "").cells[name], {}
    ).values


@pytest.mark.parametrize("suffix", [".dta", ".sas7bdat", "_bincompressed.sas7bdat", ".sav", ".xpt"])
def test_one_table_in_five_formats(suffix):
    for name in ("mynum", "myord"):
        np.testing.assert_allclose(
            column(f"pyreadstat_sample{suffix}", name), column("pyreadstat_sample.csv", name)
        )


def test_declared_missing_codes_and_notes_around_a_table():
    assert np.isnan(column("pyreadstat_sample_missing.sav", "mynum")[-2:]).all()
    assert all(
        np.isnan(column(f"pyreadstat_missing_test.{kind}", "var1")).all()
        for kind in ("dta", "sas7bdat")
    )
    raw = read_raw(
        FOLDER / "formats" / "readxl_deaths.xlsx",
        {"Age": False, "Has kids": False},
        Reading(sheet="arts"),
        "",
    )
    assert len(raw.lines) == 10 and "for notes" in raw.notes[0].text


@pytest.mark.parametrize(
    ("measure", "expected", "digits"), [("risk", -0.19510, 5), ("rmst", 194.89, 2)]
)
def test_the_german_breast_cancer_cohort(measure, expected, digits):
    """The figures are from a separate implementation of the same recipe."""
    rows = pd.read_csv(FOLDER / "breast_rotterdam_gbsg.csv")
    plan = tfl.Study(
        outcome="event",
        family="survival",
        time="days",
        horizon=1825,
        measure=measure,
        link="identity",
        treatment="hormon",
        covariates=["age", "meno", "size_gt20", "grade3", "log_nodes", "log1p_pgr"],
        exchange="summary",
    )
    result = tfl.simulate(plan, rows[rows.site == "gbsg"], {"rotterdam": rows[rows.site != "gbsg"]})
    assert round(of(result, "target_only")["hormon"], digits) == expected


def test_the_small_centres_of_the_bladder_trial_count():
    """Recurrence within a year. Under the GLMs, fed_adaptive has 12% of the sources' patients."""
    rows = pd.read_csv(FOLDER / "bladder.csv").query("status > 0 or surtime >= 365")
    rows = rows.assign(recurred=((rows.status == 1) & (rows.surtime <= 365)) * 1)
    covariates = ["PRIORREC", "AGE", "SEX", "NOTUM", "TUM3CM"]
    keys = {"outcome": "recurred", "family": "binary", "treatment": "CHEMO"}
    plan = tfl.Study(**keys, covariates=covariates, modifiers=covariates[:1], **PENALISED)
    centres = {str(name): own for name, own in rows.groupby("center")}
    sites = tfl.simulate(plan, centres.pop("336"), centres).sites()[1:]
    used = sites.n[sites.used_by.str.contains("fed_adaptive")].sum()
    assert used > 0.75 * sum(map(len, centres.values()))
