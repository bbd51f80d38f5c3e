"""Files that R itself wrote, and the manual's page for R."""

import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, assert_same, shell_environment, sites, study, write_toml

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers.read import read_raw
from flower_tfl.study.site_file import Layout, Reading

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed"),
]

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
k$falling <- 3:1; k$below <- -1:-3; k$falling_text <- as.character(3:1)
k$gap_text <- as.character(c(1L, NA, 100000L)); k$real_text <- as.character(c(0.1 + 0.2, NA, 1e5))
band <- c("18\x9639", "\x80 5", NA); Encoding(band) <- "latin1"
k$band <- band; k$band_level <- structure(c(2L, 1L, NA), levels = band[1:2], class = "factor")
saveRDS(k, "kinds.rds")

odd <- d; n <- nrow(d); odd$falling <- n:1; odd$bytes <- as.raw(seq_len(n) %% 256)
odd$blob <- lapply(seq_len(n), function(i) c(a = as.raw(i %% 256))); odd$z <- complex(n, 1, 2)
odd$record_id <- odd$bytes; odd$lt <- as.POSIXlt(Sys.time() + seq_len(n)); odd$inner <- d[1:2]
odd$visit_id <- rep("\xff", n); Encoding(odd$visit_id) <- "bytes"; odd$f <- rep(list(f), n)
saveRDS(odd, "odd.rds"); saveRDS(odd, "odd_ascii.rds", ascii = TRUE)
save(odd, file = "odd.RData", compress = "xz")
odd$age <- odd$bytes; saveRDS(odd, "raw.rds"); odd$age <- odd$lt; saveRDS(odd, "lt.rds")
odd$age <- structure(numeric(n), day = d$age, class = "Period"); saveRDS(odd, "period.rds")

for (unit in c("secs", "hours", "days", "weeks")) {
  timed <- d; timed$age <- as.difftime(d$age, units = "days"); units(timed$age) <- unit
  saveRDS(timed, paste0(unit, ".rds"))
}
timed$age <- structure(d$age * 86400, class = "Duration"); saveRDS(timed, "lubridate.rds")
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


SAME = ("gzip", "xz", "bzip2", "plain", "ascii", "version2", "tibble", "named", "odd", "odd_ascii")


@pytest.mark.parametrize("name", [*(f"{one}.rds" for one in SAME), "workspace.RData", "odd.RData"])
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
        "falling": [3, 2, 1],
        "below": [-1, -2, -3],
        "falling_text": ["3", "2", "1"],
        "gap_text": ["1", None, "100000"],
        "real_text": ["0.3", None, "1e+05"],
        "band": ["18\u201339", "€ 5", None],
        "band_level": ["€ 5", "18\u201339", None],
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
        ("raw.rds", "column 'age' is a list, a matrix"),
        ("lt.rds", "column 'age' holds dates as POSIXlt"),
        ("period.rds", "column 'age' holds durations as Period"),
        ("twice.rds", "'age'"),
        ("glm.RData", "such as a fitted model. In R, save the data frame alone"),
        ("cut.rds", "damaged"),
    ],
)
def test_what_is_not_one_table_is_refused(folder, name, words):
    with pytest.raises(tfl.InputError, match=f"{name}.*{words}"):
        run(folder / name)


@pytest.mark.parametrize("name", ["secs", "hours", "days", "weeks", "lubridate"])
def test_durations_in_any_of_rs_units_are_counted_in_one(folder, name):
    def ages(**read):
        layout = Layout(read=read)
        return load_table(study(), folder / f"{name}.rds", "home", layout).columns["age"]

    days = sites()[0].age
    if name == "days":
        np.testing.assert_array_equal(ages(), days)
    else:
        with pytest.raises(tfl.InputError, match=r"'age' holds durations.*duration_unit"):
            ages()
    np.testing.assert_allclose(ages(duration_unit="hours"), 24 * days, rtol=1e-12)


def test_init_leaves_out_the_columns_that_cannot_be_read(folder, cli):
    ran = cli("init", folder / "odd.rds", "--outcome", "y", "--treatment", "a")
    assert ran.status == 0, ran.err
    assert "'blob'" in ran.err and "'lt'" in ran.err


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
        "estimator == 'fed_adaptive' & scale == 'relative' & subgroup == 'male'"
    ).index
    assert effects.conf_low[male] < np.exp(-0.8) < effects.conf_high[male]
    assert re.search(rf"sex +male +{effects.estimate[male]:.9f}"[:-6], printed)
