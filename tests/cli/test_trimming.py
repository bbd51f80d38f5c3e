"""A site is told what it trims under penalised adjustment, and its message is shown as it is."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import followed, keys, numbers_in, patients, write_site, write_toml
from small_sites import PENALISED

import flower_tfl as tfl


def thin(frame):
    """Two treated men, and two other patients in stage I."""
    men = frame.query("a == 1 and sex == 'M'").index
    frame = frame.drop(men[2:]).assign(stage=lambda f: f.stage.replace("I", "II"))
    frame.loc[frame.query("a == 0").index[:2], "stage"] = "I"
    return frame


def files(source, target=None, **changes):
    write_toml(Path("study.toml"), keys(**PENALISED | changes))
    home = write_site(Path(), "home", patients(0) if target is None else target)
    return home, write_site(Path(), "north", source)


def reply(cli, home, north):
    cli("request", "study.toml", home, "--out", "request.json")
    return cli("respond", "request.json", north, "--out", "r.json", "--yes", "--page", "own.html")


def test_check_foretells_what_a_source_trims(cli):
    frame = thin(patients(1))
    ran = cli("check", "study.toml", files(frame)[1])
    assert ran.status == 0 and "decline" not in ran.out and "cannot be tilted" not in ran.out
    assert "sets aside 2 rows: those in 'a[1]:sex[M]', for too few patients" in ran.out
    assert "merges 'stage[I]' into 'stage[II]'" in ran.out and "leaves out 'stage[I]'" in ran.out
    assert f"rests on {len(frame) - 2} rows, and is partial" in ran.out
    assert "300 rows, and is whole" in cli("check", "study.toml", files(patients(1))[1]).out


def test_check_names_an_arm_whose_follow_up_ends_early(cli):
    frame = followed(1).assign(days=lambda f: f.days.mask(f.a == 1, f.days.clip(upper=200)))
    frame.loc[frame.days == 200, "y"] = 0
    survival = {"family": "survival", "time": "days", "horizon": 365}
    _, north = files(frame, covariates=["age"], modifiers=[], levels={}, **survival)
    said = cli("check", "study.toml", north).out
    assert f"aside {frame.a.sum()} rows: those in 'a[1]', for follow-up that ends" in said


def test_check_foretells_what_the_target_trims(cli):
    home, _ = files(patients(1), thin(patients(0)))
    ran = cli("check", "study.toml", home, "--as-target")
    assert ran.status == 0 and "request leaves out 'stage[I]'" in ran.out
    assert "merges 'stage[I]'" in ran.out
    assert "sets aside" not in ran.out and "bayesian" not in ran.out


def test_only_the_site_learns_how_many_rows_it_set_aside(cli):
    frame = thin(patients(1))
    ran, first = reply(cli, *files(frame)), Path("r.json").read_text()
    assert "not in the reply: It sets aside 2 rows" in ran.err
    assert "sets aside 2 rows" in Path("own.html").read_text()
    assert "aside" not in cli("inspect", "r.json").out
    reply(cli, *files(frame.query("not (a == 1 and sex == 'M')")))
    without, first = (json.loads(t)["answer"] for t in (Path("r.json").read_text(), first))
    assert without.keys() == first.keys()
    np.testing.assert_allclose(numbers_in(without), numbers_in(first), atol=1e-9)


@pytest.mark.parametrize("family", ["binary", "continuous"])
@pytest.mark.parametrize("rows", [60, 600])
def test_every_number_is_shown_and_no_more_leave_than_foretold(cli, family, rows):
    reply(cli, *files(patients(1, rows, family), patients(0, 300, family), family=family))
    inspected = cli("inspect", "r.json", "--page", "theirs.html").out
    answer = json.loads(Path("r.json").read_text())["answer"]
    del answer["guards"]
    for text in (inspected, Path("own.html").read_text(), Path("theirs.html").read_text()):
        assert {f"{value:.4g}" for value in numbers_in(answer)} <= set(re.split(r"[\s<>]+", text))
        assert ("No covariance or Jacobian is sent" in text) == (rows == 60)
        assert "unnamed" not in text.replace("Study: unnamed", "") and "ψ Intercept" not in text
    (most,) = re.findall(r"At most (\d+) numbers", cli("check", "study.toml").out)
    arms_alone = 2  # cells that are foretold, in case the modifier is not 0/1
    assert len(numbers_in(answer)) + 3 <= int(most) - arms_alone
    assert rows == 60 or len(numbers_in(answer)) + 3 == int(most) - arms_alone


@pytest.mark.slow
def test_check_on_many_sites_agrees_with_run(cli):
    parts = [patients(0), *(patients(i, 4 + 3 * i) for i in range(1, 16)), thin(patients(20))]
    parts[12] = parts[12].assign(a=0)
    pd.concat(one.assign(place=f"p{i}") for i, one in enumerate(parts)).to_csv("all.csv")
    flags = ("study.toml", "all.csv", "--site-column", "place", "--target", "p0")
    write_toml(Path("study.toml"), keys(exchange="summary"))
    assert cli("check", *flags).out.count('adjustment = "penalised"') == 1
    write_toml(Path("study.toml"), keys(**PENALISED))
    said = cli("check", *flags).out
    cli("run", *flags, "--out", "out", "--no-report")
    sources = tfl.Result.load("out")._findings.sites[1:]
    for words, names in (
        ("would decline", {site.name for site in sources if site.status == "declined"}),
        ("answers in part", {site.name for site in sources if site.is_partial}),
    ):
        assert names and set(re.findall(rf"^(p\d+) +\d+  {words}", said, re.M)) == names
    assert f"would rest on {sum(site.rows or 0 for site in sources):,} of" in said


def test_check_offers_penalised_adjustment_to_a_source_that_would_decline(cli):
    _, north = files(thin(patients(1)), adjustment="glm")
    assert cli("check", "study.toml", north).out.count('set adjustment = "penalised".') == 1
