"""A site hears all about its own data, once. A result and a message tell of no single patient."""

import re
from pathlib import Path

import pytest
from helpers import keys, patients, sites, study, write_site, write_toml

from flower_tfl.data.inspection import load_table


def gappy(frame, **gaps):
    return frame.assign(**{name: frame[name].mask(frame.index.isin(gaps[name])) for name in gaps})


@pytest.mark.parametrize(
    ("gaps", "published"),
    [
        ({"age": range(2)}, "Dropped some rows with missing values (age)."),
        ({"age": range(3)}, "Dropped 3 of 300 rows with missing values (age: 3)."),
        ({"age": range(9), "ckd": [20]}, "Dropped 10 of 300 rows with missing values (age, ckd)."),
        (
            {"age": range(9), "ckd": range(10)},
            "Dropped 10 of 300 rows with missing values (age, ckd).",
        ),
    ],
)
def test_no_small_count_is_published_or_left_to_subtraction(gaps, published):
    (note,) = load_table(study(missing="drop"), gappy(patients(0), **gaps), "t").notes
    assert note.discreet(3) == published
    assert note.discreet(0) == note.text and f"age: {len(gaps['age'])}" in note.text


def test_run_tells_the_terminal_once_and_the_result_discreetly(cli):
    target, sources = sites(count=1)
    write_toml(Path("study.toml"), keys(missing="drop"))
    Path("t.csv").write_text(gappy(target, age=[4]).to_csv(index=False) + "Source: the registry")
    gappy(sources["north"], ckd=[1, 2]).to_csv("north.csv")
    ran = cli("run", "study.toml", "t.csv", "north.csv", "--out", "out")
    assert re.findall("Dropped (.*?) rows", ran.err) == ["2 of 400", "1 of 300"]
    assert ran.err.count("below the table") == ran.err.count("from line 302") == 1
    for name in ("result.json", "report.html", "sites.csv", "notices.csv"):
        text = Path("out", name).read_text(encoding="utf-8")
        assert "Dropped some rows" in text and "Took some lines below the table for" in text
        assert "1 of 300" not in text and "line 302" not in text


def test_notes_go_to_each_sites_own_log_and_into_no_message(cli):
    target, sources = sites(count=1)
    write_toml(Path("study.toml"), keys(missing="drop"))
    home = write_site(Path(), "home", gappy(target, age=[4]))
    north = write_site(Path(), "north", gappy(sources["north"], age=[4]))
    flat = write_site(Path(), "flat", gappy(sources["north"].assign(ckd=0), age=[4]))
    assert cli("request", "study.toml", home, "--out", "ask.json").err.count("Dropped 1 of") == 1
    for site in (north, flat):
        ran = cli("respond", "ask.json", site, "--out", f"{site.parent}.json", "--yes")
        assert ran.err.count("Dropped 1 of") == 1
    ran = cli("combine", "ask.json", home, "north.json", "--out", "out", "--no-report")
    assert ran.err.count("Dropped") == ran.err.count("Dropped 1 of") == 1
    for site in (home, north, flat):
        assert "Dropped 1 of" in site.with_suffix(".audit.jsonl").read_text()
    for name in ("ask.json", "north.json", "flat.json"):
        assert "Dropped" not in Path(name).read_text()
