"""A part of the analysis that fails costs only that part."""

import numpy as np
import pytest
from cohorts import EXCHANGES, cohort, overall, run, warned
from helpers import assert_same, of

import flower_tfl as tfl


def fail(*_, **__):
    raise np.linalg.LinAlgError("as planned")


@pytest.mark.parametrize(
    ("place", "lost", "said"),
    [
        (
            "estimation.pooling.adaptive.Borrowing.posterior",
            {"fed_adaptive"},
            "No estimate from fed_adaptive",
        ),
        ("estimation.findings.gathering._leave_one_out", set(), "lacks the leave-one-out analysis"),
        ("estimation.findings.gathering.sensitivity", set(), "lacks the sensitivity analysis"),
        (
            "estimation.findings.gathering.check_model",
            set(),
            "lacks the check of the working model",
        ),
        ("estimation.findings.gathering._compare", set(), "lacks the comparison of 's1'"),
    ],
)
@pytest.mark.usefixtures("fallbacks")
def test_the_other_estimators_keep_their_answers(monkeypatch, place, lost, said):
    frames = list(map(cohort, range(3)))
    whole = run(frames, modifiers=["age"])
    monkeypatch.setattr(f"flower_tfl.{place}", fail)
    result = run(frames, modifiers=["age"])
    assert warned(result, said, "LinAlgError") and result.complete
    kept = whole.tidy()[~whole.tidy().estimator.isin(lost)]
    assert result.tidy().equals(kept)


@pytest.mark.usefixtures("fallbacks")
def test_a_figure_that_fails_costs_neither_the_tables_nor_the_report(monkeypatch, tmp_path):
    from flower_tfl.results.report import figures

    result = run(list(map(cohort, range(2))))
    for name in list(figures.FIGURES):
        monkeypatch.setitem(figures.FIGURES, name, fail)
    with pytest.warns(tfl.TFLWarning, match="could not be drawn"):
        result.save(tmp_path)
    assert_same(result, tfl.Result.load(tmp_path))
    assert "The answer" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "place", ["estimation.findings.gathering.sensitivity", "clients.source.answer_request"]
)
def test_a_bug_fails_any_test_that_has_not_asked_for_the_fallbacks(monkeypatch, place):
    monkeypatch.setattr(f"flower_tfl.{place}", fail)
    with pytest.raises(pytest.fail.Exception, match="as planned"):
        run(list(map(cohort, range(2))))


@EXCHANGES
@pytest.mark.parametrize("scheme", ["resample", "bayesian"])
def test_a_small_count_under_the_identity_link(exchange, scheme):
    """Two patients of an arm have all its events, so some resamples' slopes run off."""
    frames = [cohort(seed, rows) for seed, rows in enumerate([40, 800, 800])]
    frames = [one.assign(y=np.random.default_rng(1).poisson(0.7, len(one))) for one in frames]
    controls = frames[0].query("a == 0").sort_values("age").index
    frames[0].loc[controls, "y"] = [0] * (len(controls) - 6) + [0, 1, 0, 0, 1, 2]
    keys = {"family": "count", "link": "identity", "modifiers": ["age"], "exchange": exchange}
    result = run(frames, **keys, bootstrap={"scheme": scheme})
    assert len(set(result.tidy().estimator)) == 6 and not warned(result, "computation failed")
    assert overall(result).std_error.item() < 10 * frames[0].y.max()
    assert warned(result, "Unstable interval") and "% narrower" not in result.summary()
    assert abs(of(result, "fed_adaptive")["a:age"]) < 0.1
