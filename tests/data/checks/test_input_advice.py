"""Advice on data and settings fits the case, and works if followed. One cause gets one message."""

from pathlib import Path

import numpy as np
import pytest
import tomli_w
from helpers import keys, patients, study, write_toml

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.study.site_file import Layout

FRAME = patients(0)
DROP = {"missing": "drop"}


def some(column, value):
    return {column: FRAME[column].astype(object).mask(FRAME.index < 3, value)}


@pytest.mark.parametrize(
    ("columns", "changes", "said", "unsaid", "mended", "codes"),
    [
        (some("age", "<18"), {}, "[codes]", "missing_values", {}, {"age": {"<18": 17}}),
        (some("age", "?"), {}, '"drop"', "[levels]", DROP | {"missing_values": ["?"]}, {}),
        (some("y", 9), {}, "missing_values", "[levels]", DROP | {"missing_values": [9]}, {}),
        (some("a", "yes"), {}, "[codes]", "continuous", {}, {"a": {"yes": 1}}),
        (
            some("a", 2),
            {"levels": keys()["levels"] | {"a": [0, 1]}},
            "further arm to [levels]",
            "continuous",
            {"levels": keys()["levels"] | {"a": [0, 1, 2]}},
            {},
        ),
        (
            some("y", -9),
            {"family": "count"},
            "missing_values",
            "continuous",
            DROP | {"missing_values": [-9]},
            {},
        ),
        (
            {"ckd": [f"Dr {index}" for index in range(300)]},
            {},
            "out of the study",
            "[levels]",
            {"covariates": ["age", "sex", "stage"]},
            {},
        ),
        (
            some("age", 0),
            {"models": {"tilting": "log(age) + I(age**-1)"}},
            "without that transform",
            "bounds",
            {"models": {}},
            {},
        ),
        (
            some("age", 120),
            {"models": {"tilting": "bs(age, knots=[60], lower_bound=0, upper_bound=110)"}},
            "spline's bounds",
            "log(",
            {"models": {"tilting": "bs(age, knots=[60], lower_bound=0, upper_bound=120)"}},
            {},
        ),
    ],
)
def test_advice_on_cells(columns, changes, said, unsaid, mended, codes):
    frame = FRAME.assign(**columns)
    with pytest.raises(tfl.InputError) as caught:
        load_table(study(**changes), frame, "t")
    text = str(caught.value)
    assert said in text and unsaid not in text and "\n" not in text
    assert load_table(study(**changes | mended), frame, "t", Layout(codes=codes)).rows >= 297


def test_a_row_of_totals_or_units_is_one_fault(tmp_path):
    header, *rows = FRAME.to_csv(index=False).splitlines()
    for lines, line in (([*rows, "150,160,18000,,100,"], 302), (["0/1,0/1,years,,0/1,", *rows], 2)):
        (tmp_path / "t.csv").write_text("\n".join([header, *lines]))
        with pytest.raises(tfl.InputError, match=rf"csv: line {line} .*totals, units.*$"):
            load_table(study(), tmp_path / "t.csv", "t")


def test_a_column_in_use_is_not_offered_for_an_absent_one():
    plan = study(covariates=["dose1", "dose2"], modifiers=[], levels={})
    with pytest.raises(tfl.InputError, match=r"no column 'dose2'(?!.*dose1)"):
        load_table(plan, FRAME.assign(dose1=1), "t")
    with pytest.raises(tfl.InputError, match=r"'t': it has none of the study's columns.*$"):
        load_table(plan, FRAME.add_prefix("old_"), "t")


@pytest.mark.parametrize(
    ("columns", "changes", "words"),
    [
        ({"age": "01/02/2020"}, {}, "holds dates"),
        ({"a": FRAME.a + 1}, {}, "not 0 or 1"),
        ({"sex": FRAME.sex.replace("M", "male")}, {}, "not among its levels"),
        ({"stage": np.where(FRAME.index < 9, "3", FRAME.stage.replace("III", "I"))}, {}, "'3'"),
        ({"y": 0}, {}, "the same for every patient"),
        ({"a": 1}, {}, "the same arm"),
        ({"stage": FRAME.stage.replace("I", "II")}, {}, "No patient has 'stage[I]'"),
        (
            {"ckd": (FRAME.index < 2) * 1},
            {"models": {"propensity": "1", "outcome": "a"}},
            "Too few",
        ),
        ({"ward": FRAME.index % 4}, {"bootstrap": {"cluster": "ward"}}, "Fewer than 5 clusters"),
    ],
)
def test_check_gives_one_message_for_one_cause(cli, columns, changes, words):
    FRAME.assign(**columns).to_csv("t.csv")
    ran = cli("check", write_toml(Path("study.toml"), keys(**changes)), "t.csv")
    (item,) = [line for line in ran.out.splitlines() if line.startswith("  - ")]
    assert words in item


def test_two_levels_cannot_be_merged(cli):
    FRAME.assign(ckd=(FRAME.index < 5) * 1).to_csv("t.csv")
    out = cli("check", write_toml(Path("study.toml"), keys()), "t.csv").out
    assert "or fewer have 'ckd[1]'" in out and "merge" not in out.lower()
    plan = write_toml(Path("study.toml"), keys(bootstrap={"scheme": "bayesian"}))
    assert "or fewer have" not in cli("check", plan, "t.csv").out


@pytest.mark.parametrize(
    ("top", "end", "words"),
    [
        ("", 'missing = "drop"', "'levels.missing' is in the wrong table"),
        ("", 'missing_values = ["-99"]', "'levels.missing_values' is in the wrong table"),
        ("", '[ranges]\nmissing = "drop"', "'ranges.missing' is in the wrong table"),
        ('cluster = "id"', "", r"belongs under \[bootstrap\]"),
        ('outcome = "y"  # the “main” one, in C:\\data', "", "Give each key and each"),
        ("# the “main” study\nname = main", "", "with text in quotes"),
        ("```toml", "", "backticks"),
        ("level = 0,9", "", "as 0.95"),
    ],
)
def test_advice_on_a_study_file(tmp_path, top, end, words):
    content = {key: value for key, value in keys().items() if key != "bootstrap"}
    (path := tmp_path / "study.toml").write_text(f"{top}\n{tomli_w.dumps(content)}{end}\n", "utf-8")
    with pytest.raises(tfl.InputError, match=words):
        tfl.Study.load(path)
