"""No number changes by accident: each request, reply and table of many small studies is frozen."""

import copy

import pytest
from frozen_numbers import TABLES, differences, frozen_by, frozen_numbers, is_strict, numbers_of
from frozen_studies import CASES, KINDS, METHODS, OTHER_LINKS

EXACT = ("replicates", "summary", "penalised")
ESTIMATORS = {"target_only", "fed_ss_naive", "fed_ss", "fed_bs", "fed_transport", "fed_adaptive"}


def has_slow_sensitivity(name):
    """With subgroups, that table's simultaneous intervals take longer than all the rest."""
    return bool(CASES[name].study_keys()["modifiers"]) and not name.endswith("binary-plain")


def assert_unchanged(name, skipped=None):
    frozen = {
        table: columns
        for table, columns in frozen_numbers(name).items()
        if table.split()[0] != skipped
    }
    computed = numbers_of(CASES[name], [table for table in TABLES if table != skipped])
    if lines := differences(name, frozen, computed, is_strict()):
        pytest.fail("\n".join(lines), pytrace=False)


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_unchanged(name):
    assert_unchanged(name, skipped="sensitivity" if has_slow_sensitivity(name) else None)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(filter(has_slow_sensitivity, CASES)))
def test_so_is_the_sensitivity_analysis_by_subgroup(name):
    assert_unchanged(name)


def test_a_change_is_named_and_an_addition_is_none():
    name = "penalised-binary-plain"
    frozen = frozen_numbers(name)
    changed = copy.deepcopy(frozen)
    changed["tidy"]["new column"] = [1.0]
    changed["new table"] = {}
    assert not differences(name, frozen, changed)

    changed["tidy"]["std_error"][2] += 2e-8
    changed["sites"]["weight"][0] = float("nan")
    del changed["reply of north"]
    gone, weight, error = differences(name, frozen, changed)
    assert gone == f"{name}: the table 'reply of north' is gone"
    assert weight.startswith(f"{name}: table 'sites', column 'weight', row 0: was")
    assert error.startswith(f"{name}: table 'tidy', column 'std_error', row 2: was")


def cells(method, table, column):
    """Every value that a method's studies have there. `table` may be the start of a name."""
    return {
        cell
        for numbers in frozen_by(method).values()
        for name, columns in numbers.items()
        if name.startswith(table)
        for cell in columns.get(column, ())
    }


def answered(method):
    """The cases in which a source's answer went into an estimate."""
    return [
        CASES[name]
        for name, numbers in frozen_by(method).items()
        if "sites" in numbers and any(numbers["sites"]["used_by"][1:])
    ]


def test_just_the_listed_studies_are_frozen():
    assert {name for method in METHODS for name in frozen_by(method)} == set(CASES)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_has_every_kind_of_outcome_and_estimator(method):
    kinds, estimators = set(KINDS), ESTIMATORS
    if method == "private":
        kinds = {"binary", "continuous", "count"}
        estimators = {"target_only", "fed_transport", "fed_adaptive"}
    assert {case.kind for case in answered(method)} == kinds
    assert cells(method, "tidy", "estimator") == estimators


@pytest.mark.parametrize("method", ["replicates", "penalised"])
def test_every_link_is_covered(method):
    links = {(case.kind, case.keys["link"]) for case in answered(method) if "link" in case.keys}
    assert links == {(kind, link) for kind in KINDS for link in OTHER_LINKS[kind]}


@pytest.mark.parametrize("method", EXACT)
def test_each_exact_method_has_every_feature(method):
    keys = {key for case in answered(method) for key in case.keys}
    assert keys >= {"sample_weights", "missing_outcome", "missing_covariates", "population"}
    assert keys >= {"outcomes", "describe", "eligibility", "target_data", "models"}
    assert any(case.engine == "statsmodels" for case in answered(method))
    assert "a[2]" in cells(method, "tidy", "term")
    assert cells(method, "reply", "answer.clusters")
    assert cells(method, "reply", "answer.description.0.figure")
    assert cells(method, "tidy of bleed", "estimate")
    assert cells(method, "sites", "status") >= {"selected", "declined"}


def test_sources_are_excluded_and_targets_have_no_estimate():
    for method in ("replicates", "summary"):
        assert "excluded" in cells(method, "sites", "status")
        assert False in cells(method, "result", "complete")
    assert cells("replicates", "error", "type") == {"AnalysisError"}


def test_cells_are_large_and_small_and_learners_learn():
    for method in ("penalised", "learnt"):
        assert cells(method, "reply", "answer.summary.covariance")
        assert cells(method, "reply", "answer.summary.model_based") == {True}
    assert max(cells("learnt", "reply", "answer.learning_gains.values")) > 0


@pytest.mark.parametrize(
    ("name", "left_out"),
    [
        ("binary-controls_only", "a[1]"),
        ("count-treated_only", "a[0]"),
        ("binary-two_of_three_arms", "a[2]"),
        ("risk-one_subgroup", "a[0]:sex[0]"),
        ("continuous-thin_cell", "a[1]:sex[1]"),
        ("binary-large_without_a_cell", "a[1]:sex[1]"),
        ("binary-thin_level", "stage[III]"),
        ("rate-constant_column", "rare"),
        ("continuous-too_many_terms", "stage[III]"),
        ("continuous-one_subgroup", "u"),
        ("continuous-no_interaction", "a:sex"),
        ("continuous-no_modifier", "sex"),
    ],
)
def test_each_kind_of_partial_answer_is_covered(name, left_out):
    assert left_out in frozen_numbers(f"penalised-{name}")["reply of north"]["answer.left_out"]
