"""`check` on one file of many sites tells what `run` would meet, and tells it briefly."""

from pathlib import Path

import pandas as pd
import pytest
from helpers import keys, patients, write_toml

import flower_tfl as tfl
from flower_tfl.data.checks.problems import told_once

FLAGS = ("--site-column", "place", "--target", "p0")


@pytest.fixture
def frame():
    parts = [patients(seed, 200).assign(place=f"p{seed}") for seed in range(12)]
    parts[1] = parts[1].assign(age=parts[1].age / 100)
    for index in range(2, 8):
        parts[index] = parts[index].assign(a=1)
    return pd.concat(parts, ignore_index=True)


def check(cli, frame, *flags, **changes):
    frame.to_csv("all.csv", index=False)
    plan = write_toml(Path("study.toml"), keys(exchange="summary", **changes))
    return cli("check", plan, "all.csv", *(flags or FLAGS))


def test_it_foretells_who_declines(cli, frame):
    ran = check(cli, frame)
    assert ran.status == 0 and "with 4 of 11 sources" in ran.out
    assert ran.out.count("the same arm") == 1 and "cannot be tilted" in ran.out
    cli("run", "study.toml", "all.csv", *FLAGS, "--out", "out", "--no-report")
    sites = tfl.Result.load("out").sites()
    declining = {line.split()[0] for line in ran.out.splitlines() if line.endswith("decline")}
    assert declining == set(sites.site[sites.status == "declined"])
    assert "min_sources is 5" in check(cli, frame, min_sources=5).err


def test_every_obstacle_is_told_at_once_and_once(cli, frame):
    frame = frame.assign(
        age=frame.age.mask(frame.index % 100 == 0),
        place=frame.place.mask(frame.index == 7),
        y=frame.y.mask((frame.place == "p9") & (frame.y == 0)),
    )
    ran = check(cli, frame, "--site-column", "place", "--target", "P00")
    told = cli("run", "study.toml", "all.csv", *FLAGS[:3], "P00", "--out", "out")
    assert ran.status == told.status == 2
    for words in ("'age' has 24 missing", "names no site", "Did you mean 'p0'", "tick box"):
        assert ran.out.count(words) == told.err.count(words) == 1


def test_the_column_of_sites_is_no_covariate(cli, frame):
    frame = frame.assign(place=frame.place.str[1:])
    ran = check(cli, frame, *FLAGS[:3], "0", covariates=["age", "place"], modifiers=[], levels={})
    assert ran.status == 2 and "names the sites, and is a covariate too" in ran.err
    ran = cli(
        "init", "all.csv", "--outcome", "y", "--treatment", "a", *FLAGS[:2], "--out", "s.toml"
    )
    assert "place" not in tfl.Study.load("s.toml").covariates and "--site-column place" in ran.out


def test_flags_that_do_not_go_together(cli, frame):
    assert "go together" in check(cli, frame, *FLAGS[:2]).err
    assert "--as-target is for one site" in check(cli, frame, *FLAGS, "--as-target").err


def test_like_messages_are_merged_without_loss():
    text = "The site's {} has {} in the target's units."
    messages = {"p": [text.format("'x'", "2 rows")], "q": [text.format("'x'", "1 row")]}
    (merged,) = told_once(messages | {"r": messages["q"]})
    assert merged.split("\n      ") == [
        "At 'p': The site's 'x' has 2 rows in the target's units.",
        "Likewise at 'q', 'r': The site's 'x' has 1 row in the target's units.",
    ]


def test_what_lies_behind_missing_values_is_told_with_them(cli, frame):
    frame = frame.assign(ckd=frame.ckd.mask(frame.index % 3 == 0))
    ran = check(cli, frame)
    assert ran.status == 2 and 'as if the study had missing_covariates = "indicator"' in ran.out
    assert "'ckd' has 800 missing" in ran.out and "cannot be tilted" in ran.out
    frame[frame.place == "p2"].to_csv("p2.csv")
    ran = cli("check", "study.toml", "p2.csv")
    assert ran.status == 2 and "missing values (first" in ran.out and "the same arm" in ran.out


def test_run_tells_many_sources_notes_once(cli, frame):
    check(cli, frame.assign(age=frame.age.mask(frame.index % 7 == 0)), missing="drop")
    assert (
        cli("run", "study.toml", "all.csv", *FLAGS, "--out", "o", "--no-report").err.count(
            "Dropped"
        )
        == 2
    )


@pytest.mark.parametrize("sources", [3, 12])
def test_rows_that_sources_dropped_are_told_with_their_counts(cli, sources):
    frames = [
        patients(index, 200 + index).assign(place=f"p{index}") for index in range(sources + 1)
    ]
    for index, rows in enumerate(frames):
        rows.loc[: 4 + index, "age"] = None
    pd.concat(frames).to_csv("all.csv", index=False)
    write_toml(Path("study.toml"), keys(missing="drop", exchange="summary"))
    flags = ("--site-column", "place", "--target", "p0")
    ran = cli("run", "study.toml", "all.csv", *flags, "--out", "o", "--no-report")
    assert "Dropped 6 of 201 rows with missing values (age: 6)." in ran.err
    opening = "Source 'p2': Dropped" if sources == 3 else "Likewise, 'p2' dropped"
    assert f"{opening} 7 of 202 rows with missing values (age: 7)." in ran.err
    assert "…" not in ran.err
    listed = " ".join(cli("check", "study.toml", "all.csv", *flags).out.split())
    assert f"{5 + sources} of {200 + sources} rows with missing values" in listed
