"""A result's warnings as records: their order, their table, and how like ones are merged."""

import json
from pathlib import Path

import pandas as pd
import pytest
from cohorts import SURVIVAL, cohort, followed, run

import flower_tfl as tfl
from flower_tfl.estimation.findings.records import notice
from flower_tfl.protocol.reasons import SEVERITIES, reason
from flower_tfl.results.report import notice_texts
from flower_tfl.results.report.notice_texts import like_once, warnings_once, with_warnings

STORED = Path(__file__).parents[1] / "stored"


def separated(seed):
    return cohort(seed).assign(a=lambda rows: rows.a.mask(rows.sex == 1, 1))


@pytest.fixture(scope="module")
def result():
    """A small target, a source whose arms separate, a sound one, and one that declines."""
    return run([cohort(0, 50), separated(1), cohort(2), cohort(3, 4)])


def test_each_warning_has_a_row_with_its_code_severity_and_site(result):
    notices = result.notices()
    assert list(notices) == ["code", "severity", "site", "text"]
    assert list(notices.text) == result.warnings
    assert {
        ("partial_separation", "bias", "s1"),
        ("few_events", "interval", "target"),
        ("absent", "unused", "s3"),
    } <= set(zip(notices.code, notices.severity, notices.site, strict=True))
    assert notices.severity.map(SEVERITIES.index).is_monotonic_increasing


def test_notices_are_saved_and_loaded(result, tmp_path):
    result.save(tmp_path, report=False)
    assert tfl.Result.load(tmp_path).notices().equals(result.notices())
    assert pd.read_csv(tmp_path / "notices.csv", keep_default_na=False).equals(result.notices())


def test_a_result_without_warnings_has_an_empty_table_and_leaves_no_file(result, tmp_path):
    result.save(tmp_path, report=False)
    clean = tfl.Result(with_warnings(result._findings, []))
    clean.save(tmp_path, report=False)
    assert clean.notices().empty and list(clean.notices()) == list(result.notices())
    assert tfl.Result.load(tmp_path).notices().empty
    assert not (tmp_path / "notices.csv").exists()


@pytest.mark.parametrize("folder", ["format-1", "format-2", "format-3", "format-3-outcomes"])
def test_an_older_result_says_to_combine_again_and_still_saves(folder, tmp_path):
    older = tfl.Result.load(STORED / folder)
    older.save(tmp_path, report=False)
    assert not list(tmp_path.rglob("notices.csv"))
    assert warnings_once(older._findings) == like_once(older.warnings)
    for loaded in (older, tfl.Result.load(tmp_path), *older.outcomes.values()):
        with pytest.raises(tfl.InputError, match="combine again"):
            loaded.notices()


def test_a_further_outcomes_warnings_keep_their_codes(tmp_path):
    frames = [cohort(0), cohort(1), cohort(2)]
    frames = [rows.assign(rare=rows.y * (rows.index % 9 == 0), never=0) for rows in frames]
    frames[0]["never"] = frames[0].index % 2
    control = {"family": "continuous", "role": "negative_control"}
    result = run(frames, outcomes={"rare": {}, "never": {}, "score": control})
    result.save(tmp_path, report=False)

    notices = tfl.Result.load(tmp_path).notices().set_index("code")
    assert list(notices.text) == result.warnings
    assert notices.index[0] == "negative_control"
    assert notices.text["no_result"].startswith("Outcome 'never': There is no result")
    assert notices.text["few_events"].startswith("Outcome 'rare': Target: Sparse events")
    assert notices.site["few_events"] == "target"
    further = pd.read_csv(tmp_path / "outcomes/rare/notices.csv")
    assert list(further.text) == result.outcomes["rare"].warnings
    assert "few_events" in set(further.code)


def test_a_record_holds_no_more_than_its_text_shows(result):
    sites = [f"hospital{number}" for number in range(21)]
    terms = [f"term{number}" for number in range(9)]
    warnings = [
        notice("far_after_tilting", sites=sites, terms=terms, most=2),
        notice("at_target", what=notice("poor_overlap", share=0.123456, ways=[])),
    ]
    stored = json.dumps(with_warnings(result._findings, warnings).model_dump()["notices"])
    assert "hospital5" in stored and "term7" in stored and "12%" in stored
    assert "hospital6" not in stored and "term8" not in stored and "123" not in stored


def test_like_warnings_are_merged_by_their_records_and_not_by_their_words(result, monkeypatch):
    warnings = [
        notice("model_misfit", modifier="age", p=0.002),
        notice("absent", count=1, asked=4, status="declined", sites=["west"]),
        notice("absent", count=1, asked=4, status="failed", sites=["east"]),
        notice("model_misfit", modifier="bmi", p=0.0045),
        notice("at_source", site="north", what=reason("lacks_covariate", "age")),
        notice("at_source", site="north", what=reason("partial_separation", "age")),
        notice("at_source", site="south", what=reason("lacks_covariate", "bmi", "sex")),
    ]
    findings = with_warnings(result._findings, warnings)
    by_words = like_once(findings.warnings)
    monkeypatch.delattr(notice_texts, "words_and_details")
    merged = warnings_once(findings)
    assert merged == by_words and len(merged) == 5
    assert merged[0].endswith(
        "'models.structural'. Likewise: The working model does not fit the effect over 'bmi' "
        "(p = 0.0045)."
    )


def position(result, words):
    return next(index for index, text in enumerate(result.warnings) if words in text)


def test_a_source_that_separates_comes_before_one_that_declined(result):
    assert position(result, "separation") < position(result, "Sparse events")
    assert position(result, "separation") < position(result, "declined")


def test_heavy_censoring_comes_before_a_source_that_declined():
    rows = followed(1, 3000)
    is_lost = (rows.days > 360) & (rows.index % 30 > 0)
    censored = pd.concat([rows[~is_lost], rows[is_lost].assign(days=360, y=0)])
    result = run([followed(0, 60), censored, followed(2), followed(3, 4)], **SURVIVAL)
    assert position(result, "so many patients are censored") < position(result, "Sparse events")
    assert position(result, "so many patients are censored") < position(result, "declined")
