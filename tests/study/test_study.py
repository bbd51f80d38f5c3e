import numpy as np
import pytest
import tomli_w
from helpers import ROOT, keys, sites, study

import flower_tfl as tfl
from flower_tfl.study.site_file import Policy, SiteFile


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modifers": ["sex"]}, "'modifers' is not known. Did you mean 'modifiers'"),
        (
            {"bootstrap": {"replicate": 5}},
            "'bootstrap.replicate' is not known. Did you mean 'replicates'",
        ),
        ({"sites": {"north": {"tilting": "age"}}}, "'sites.north.tilting' is not known"),
        ({"selection": {"missing": "drop"}}, "wrong table"),
        ({"family": "binomial"}, "'family' is 'binomial', but should be 'binary', 'count', "),
        ({"covariates": "age"}, "should be a list"),
        ({"level": 95}, "'level' is '95', but should be less than 1"),
        ({"bootstrap": {"replicates": 10**7}}, "less than or equal to 10000"),
        ({"bootstrap": {"replicates": True}}, "should be a number"),
        ({"weights": {"north": -1}}, "no weight negative"),
        ({"levels": {"sexx": ["F", "M"]}}, "Did you mean 'sex'"),
        ({"levels": {"sex": ["F", "F"]}}, "twice"),
        ({"levels": {"sex": list(range(301))}}, "limit of 300"),
        ({"levels": {"a": list(range(9))}}, "the control arm first"),
        ({"covariates": ["age", "y"]}, "two roles"),
        ({"primary": "fed_transport"}, "too narrow"),
        ({"primary": "fed_ss", "estimators": ["fed_bs"]}, "not among 'estimators'"),
        ({"models": {"structural": "sex"}}, "treatment 'a' is not in the model"),
        ({"models": {"propensity": "a"}}, "cannot be in the propensity model"),
        ({"format": 2}, "newer flower-tfl"),
        ({"seed": 1}, "'seed' is not known"),
    ],
)
def test_a_mistake_names_the_key_and_the_way_out(changes, words):
    with pytest.raises(tfl.InputError, match=words):
        study(**changes)


def test_defaults():
    plan = study(covariates=["age", "stage"], modifiers=["sex"])
    assert plan.model("outcome").names == (
        "Intercept",
        "a",
        "age",
        "stage[II]",
        "stage[III]",
        "sex[M]",
        "a:sex[M]",
    )
    assert (
        plan.model("tilting").variables
        == plan.model("propensity").variables
        == ("age", "stage", "sex")
    )
    assert study(modifiers=[]).model("structural").names == ("Intercept", "a")
    assert (plan.primary, study(estimators=["fed_transport", "fed_ss"]).primary) == (
        "fed_bs",
        "fed_ss",
    )
    assert study(np.int64(20), clip=0).bootstrap.replicates == 20


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_from_windows_editors(tmp_path, encoding):
    content = keys(name="Étude – größe")
    path = tmp_path / "study.toml"
    path.write_bytes(tomli_w.dumps(content).replace("\n", "\r\n").encode(encoding))
    assert tfl.Study.load(path) == tfl.Study(**content)


def test_pasted_spaces_and_a_guessed_code_page(tmp_path):
    text = tomli_w.dumps(keys(name="Étude")).replace(" = ", "\xa0= ")
    (path := tmp_path / "study.toml").write_text(text, encoding="cp1252")
    with pytest.warns(tfl.TFLWarning, match="read as Windows-1252"):
        assert tfl.Study.load(path) == study(name="E\u0301tude")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("outcome = “y”", "curly quotes"),
        ('data = "C:\\data\\x.csv"', "Windows path"),
        ("outcome y", "line 1"),
    ],
)
def test_broken_toml(tmp_path, text, words):
    (path := tmp_path / "study.toml").write_text(text, encoding="utf-8")
    with pytest.raises(tfl.InputError, match=f"study.toml.*{words}"):
        tfl.Study.load(path)


def test_the_fingerprint_follows_the_meaning():
    assert (
        study(level=0.95, levels={"stage": ["I", "II", "III"], "sex": ["F", "M"]}).fingerprint
        == study().fingerprint
    )
    assert study(models={"tilting": "age"}).fingerprint != study().fingerprint


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sites": {"nort": {"propensity": "age"}}}, "Did you mean 'north'"),
        ({"weights": {"target": 1, "north": 1}}, "lacks 'south'"),
    ],
)
def test_sites_that_the_study_names_must_exist(changes, words):
    with pytest.raises(tfl.InputError, match=words):
        tfl.simulate(study(**changes), *sites())


def test_the_kits_site_file_shows_the_defaults():
    assert (
        SiteFile.load(ROOT / "clients" / "site.toml").policy.model_dump() == Policy().model_dump()
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ranges": {"age": [110, 18]}}, "'ranges.age'.*ascending"),
        ({"ranges": {"age": 110}}, "'ranges.age'.*two numbers"),
        ({"ranges": {"agee": [0, 1]}}, "'ranges.agee'.*Did you mean 'age'"),
        ({"caps": {"sex": [0, 1]}}, "'caps.sex' is for a categorical"),
        ({"caps": {"y": [0, 2.5]}, "family": "count"}, "whole numbers"),
        ({"subgroups": {"age": [65]}}, "'subgroups.age' is not a modifier"),
        ({"subgroups": {"age": []}, "modifiers": ["age"]}, "'subgroups.age'.*at least 1"),
    ],
)
def test_mistakes_in_bounds_and_cut_points(changes, words):
    with pytest.raises(tfl.InputError, match=words):
        study(**changes)


def test_a_bound_may_be_infinite():
    assert study(ranges={"age": [0, float("inf")]}).ranges == {"age": (0, 1e30)}


def test_every_problem_is_told_at_once_and_none_that_follows_from_another():
    with pytest.raises(tfl.InputError) as caught:
        study(
            family="survival",
            levels={"sex": ["F"], "stag": ["I", "II"]},
            ranges={"agee": [0, 1]},
            models={"propensity": "bmi + y", "tilting": "age +"},
            labels={"x": "X"},
        )
    lines = str(caught.value).splitlines()
    keys = ["levels.sex", "levels.stag", "ranges.agee", "time", "horizon", "labels.x"]
    keys += ["models.propensity", "models.propensity", "models.tilting"]
    assert sorted(line.split("'")[1] for line in lines) == sorted(keys)
