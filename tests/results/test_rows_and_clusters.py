"""Where a patient has several rows, no count of rows is called a count of patients."""

import re

import pandas as pd
import pytest
from helpers import PENALISED, followed, patients, study

import flower_tfl as tfl
from flower_tfl.results.report.prose import methods

CLUSTERED = {"bootstrap": {"cluster": "id", "replicates": 30}}
PRIVATE = {"exchange": "private", "epsilon": 2, "caps": {"age": [20, 100], "ckd": [0, 1]}}
pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")


def three_visits(rows):
    return pd.concat([rows.assign(id=rows.index)] * 3, ignore_index=True)


def network(**keys):
    sources = {"north": three_visits(patients(1, 150)), "south": three_visits(patients(2, 160))}
    return tfl.simulate(study(**keys), three_visits(patients(0, 137)), sources)


@pytest.mark.parametrize("keys", [{}, {"exchange": "summary"}, PENALISED], ids=str)
def test_the_summary_and_the_methods_give_rows_and_clusters(keys):
    result = network(**CLUSTERED | keys | {"selection": {"rule": "none"}})
    for text in (" ".join(str(result.summary()).split()), methods(result._findings)):
        assert "(411 rows in 137 clusters by id)" in text
        assert "(930 rows in 310 clusters by id)" in text
        assert not re.search(r"(411|930) patients|n = (411|930)", text)


def test_a_private_source_has_about_so_many_rows():
    result = network(**CLUSTERED | PENALISED | PRIVATE)
    text = " ".join(str(result.summary()).split())
    assert "411 rows in 137 clusters by id" in text
    assert re.search(r"\(about [\d,]+ rows\)", text)


def test_without_clusters_a_row_is_a_patient():
    assert "(411 patients)" in " ".join(str(network().summary()).split())


def test_a_warning_of_few_events_says_that_it_does_not_count_rows():
    target = three_visits(patients(0, 40))
    assert target.y.sum() > 30
    result = tfl.simulate(
        study(**CLUSTERED | PENALISED), target, {"north": three_visits(patients(1))}
    )
    (warning,) = (text for text in result.warnings if "fewer than 30" in text)
    assert "an effective number" in warning


@pytest.mark.slow
def test_no_table_or_figure_of_the_report_heads_rows_as_patients(tmp_path):
    keys = {"family": "survival", "time": "days", "horizon": 365, "describe": True, "levels": {}}
    plan = study(**CLUSTERED | PENALISED | keys, covariates=["age", "sex"])
    target, north = (three_visits(followed(seed, 200)) for seed in (0, 1))
    tfl.simulate(plan, target, {"north": north}).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    headings = re.findall(r"<(?:th|caption|text)\b[^>]*>\s*([^<]*)", page)
    assert not [text for text in headings if re.search(r"^Patients|(Their|of) patients", text)]
    assert "Rows at risk" in page and "600 rows in 200 clusters by id" in page
