"""The templates lay out their own text, leave a study's text alone, and fit every pipeline."""

import re
from importlib.resources import files

import pytest
from helpers import patients, study

import flower_tfl as tfl
from flower_tfl.results.report.prose import Templates, methods
from flower_tfl.study.estimator_table import PIPELINES

TEMPLATES = files("flower_tfl.results.report") / "templates"
AWKWARD = "{{ 7 * 7 }} {% if %}  <b>two  spaces</b> , \n\n. end"


def passages_in(name):
    return set(re.findall(r"{% macro (\w+)", (TEMPLATES / "pipelines" / name).read_text("utf-8")))


def all_template_text():
    paths = [*TEMPLATES.iterdir(), *(TEMPLATES / "pipelines").iterdir()]
    return "\n".join(path.read_text("utf-8") for path in paths if path.is_file())


@pytest.fixture(scope="module")
def result():
    keys = study(min_sources=0, labels={"age": AWKWARD})
    return tfl.simulate(keys, patients(0), {"north": patients(1)})


def test_a_label_is_neither_evaluated_nor_laid_out(result):
    assert AWKWARD in methods(result._findings)


def test_a_label_is_escaped_in_html(result):
    labelled = tfl.Result(
        result._findings.but(
            study=result.study.model_copy(update={"labels": {result.study.outcome: AWKWARD}})
        )
    )
    page = labelled._repr_html_()
    assert "{{ 7 * 7 }} {% if %}  &lt;b&gt;two  spaces" in page
    assert "<b>" not in page


def test_a_templates_own_layout_leaves_no_trace(result):
    text = methods(result._findings).replace(AWKWARD, "age")
    assert text.isprintable()
    assert not re.search(r"  | [,.;:)]|\( ", text)


def test_the_methods_can_be_had_as_paragraphs(result):
    paragraphs = Templates(result._findings).methods.paragraphs("methods")
    assert len(paragraphs) > 3
    assert all(paragraph.endswith(".") for paragraph in paragraphs)
    assert " ".join(paragraphs) == methods(result._findings)


@pytest.mark.parametrize("name", sorted({pipeline.name for pipeline in PIPELINES.values()}))
def test_every_pipeline_has_each_passage_that_a_template_asks_for(name):
    asked_for = set(re.findall(r"(?<![.\w])pipeline\.([a-z_]+)\(", all_template_text()))
    assert asked_for <= passages_in(f"{name}.j2") | passages_in("default.j2")


def test_no_passage_of_a_pipeline_goes_unused():
    """A misspelt name would otherwise leave the default's words in its place, unseen."""
    used = set(re.findall(r"(?<!macro )\b(\w+)\(", all_template_text()))
    used.add("caveat_in_the_summary")  # by documents.py
    for path in (TEMPLATES / "pipelines").iterdir():
        assert passages_in(path.name) <= used, path.name
