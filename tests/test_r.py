"""Files that R itself wrote, and the manual's page for R."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same, shell_environment, sites, study, write_toml

import flower_tfl as tfl
from flower_tfl.study.site_file import Reading
from flower_tfl.tables.read import read_raw

pytestmark = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")

WRITE = r"""
d <- read.csv("home.csv", stringsAsFactors = TRUE)
d$sex <- factor(d$sex, c("M", "F", "unused")); d$stage <- ordered(d$stage, c("III", "I", "II"))
d$y <- d$y == 1; d$a <- factor(d$a, c(1, 0)); d$patient_id <- as.list(seq_len(nrow(d)))
saveRDS(d, "gzip.rds"); saveRDS(d, "xz.rds", compress = "xz")
saveRDS(d, "bzip2.rds", compress = "bzip2"); saveRDS(d, "plain.rds", compress = FALSE)
saveRDS(d, "ascii.rds", ascii = TRUE); saveRDS(d, "version2.rds", version = 2)
saveRDS(structure(d, class = c("tbl_df", "tbl", "data.frame")), "tibble.rds")
named <- d; rownames(named) <- paste0("p", seq_len(nrow(d))); saveRDS(named, "named.rds")
fit <- lm(y ~ age, d); f <- compiler::cmpfun(function(x) x + 1); other <- iris
save(fit, f, other, d, file = "workspace.RData")
half <- d[1:150, ]; save(half, d, file = "two.RData"); save(fit, file = "none.RData")
saveRDS(fit, "model.rds"); g <- glm(y ~ age, binomial, d); save(g, d, file = "glm.RData")
wide <- d; wide$age <- cbind(d$age, d$age); saveRDS(wide, "matrix.rds")
saveRDS(cbind(d, age = d$age + 1), "twice.rds")

k <- data.frame(
  whole = c(1L, NA, 3L), real = c(1.5, NA, NaN), flag = c(TRUE, NA, FALSE), count = 1:3,
  text = c("\u00e9", NA, iconv("\u00fc", "UTF-8", "latin1")), level = factor(c("b", NA, "a")),
  sorted = sort(factor(c("z", "y", "z"))), spelt = as.character(c(10L, 20L, 30L)),
  day = as.Date(c("2021-03-31", NA, "1960-01-01")),
  time = as.POSIXct(c("2021-03-31 12:00", NA, "2021-01-01 00:30"), tz = "Etc/GMT-1"),
  coded = I(c(1, 2, 9))
)
k$coded <- structure(c(1, 2, 9), labels = c(F = 1, M = 2), na_values = 9, class = "haven_labelled")
k$big <- structure(c(5e-324, -0, 1e-323), class = "integer64")
k$scaled <- scale(1:3)
k$wrapped <- .Internal(wrap_meta(factor(c("q", "p", "q")), 0L, 0L))
saveRDS(k, "kinds.rds")
"""


def r(code, folder):
    (folder / "script.R").write_text(code, encoding="utf-8")
    environment = shell_environment() | {"LC_ALL": "C.UTF-8"}
    done = subprocess.run(
        ["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run(target):
    return tfl.simulate(study(5, estimators=["target_only"], min_sources=0), target, {})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    sites()[0].to_csv(folder / "home.csv", index=False)
    r(WRITE, folder)
    (folder / "cut.rds").write_bytes((folder / "gzip.rds").read_bytes()[:900])
    return folder


SAME = ("gzip", "xz", "bzip2", "plain", "ascii", "version2", "tibble", "named")


@pytest.mark.parametrize("name", [*(f"{one}.rds" for one in SAME), "workspace.RData"])
def test_factors_in_any_order_give_the_numbers_of_the_csv(folder, name):
    assert_same(run(folder / name), run(folder / "home.csv"), 1e-10)


@pytest.mark.parametrize(
    ("column", "expected"),
    {
        "whole": [1, None, 3],
        "real": [1.5, None, None],
        "flag": ["True", None, "False"],
        "count": [1, 2, 3],
        "text": ["é", None, "ü"],
        "level": ["b", None, "a"],
        "sorted": ["y", "z", "z"],
        "spelt": ["10", "20", "30"],
        "day": ["2021-03-31 00:00:00", None, "1960-01-01 00:00:00"],
        "time": ["2021-03-31 11:00:00", None, "2020-12-31 23:30:00"],
        "coded": [1, 2, None],
        "big": [1, None, 2],
        "scaled": [-1, 0, 1],
        "wrapped": ["q", "p", "q"],
    }.items(),
)
def test_each_kind_of_column(folder, column, expected):
    cells = read_raw(folder / "kinds.rds", {column: True}, Reading(), "home").cells[column]
    assert [cells.values[code] for code in cells.codes] == expected
    assert cells.labels == ({1: "F", 2: "M"} if column == "coded" else {})
    amounts = read_raw(folder / "kinds.rds", {column: False}, Reading(), "home").cells[column]
    if amounts.numbers is not None:
        assert list(np.isnan(amounts.numbers)) == [value is None for value in expected]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("none.RData", "no data frame, only 'fit'"),
        ("model.rds", "no data frame"),
        ("matrix.rds", "column 'age' is a list, a matrix"),
        ("twice.rds", "'age'"),
        ("glm.RData", "such as a fitted model. In R, save the data frame alone"),
        ("cut.rds", "damaged"),
    ],
)
def test_what_is_not_one_table_is_refused(folder, name, words):
    with pytest.raises(tfl.InputError, match=f"{name}.*{words}"):
        run(folder / name)


def test_of_two_data_frames_the_site_names_one(folder):
    with pytest.raises(tfl.InputError, match=r"'half', 'd' could each.*\[read\] sheet"):
        run(folder / "two.RData")
    keys = {"name": "home", "data": "two.RData", "read": {"sheet": "d"}}
    assert_same(run(write_toml(folder / "home.toml", keys)), run(folder / "home.csv"), 1e-10)


def test_the_manual(tmp_path):
    page = (ROOT / "docs" / "r.md").read_text(encoding="utf-8")
    printed = r("".join(re.findall(r"```r\n(.*?)```", page, re.S)), tmp_path)
    effects = pd.read_csv(tmp_path / "results" / "effects.csv")
    (male,) = effects.query(
        "estimator == 'fed_bs' & scale == 'relative' & subgroup == 'male'"
    ).index
    assert effects.conf_low[male] < np.exp(-0.8) < effects.conf_high[male]
    assert re.search(rf"sex +male +{effects.estimate[male]:.9f}"[:-6], printed)
