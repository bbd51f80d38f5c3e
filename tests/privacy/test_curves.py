"""No count that a result withholds, and no other thin one, can be read from its risk curves."""

import numpy as np
import pandas as pd
import pytest
from helpers import PENALISED, followed, study

import flower_tfl as tfl
from flower_tfl.results.report.figure_style import NothingToDraw
from flower_tfl.results.report.figures import draw_strictly

SURVIVAL = {"family": "survival", "time": "days", "horizon": 100}
ALONE = {"covariates": [], "modifiers": [], "levels": {}, "min_sources": 0, "exchange": "summary"}
pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")


def arm_of(arm, events, censored, free, competing=()):
    """From the days on which patients leave. The `free` are followed past the horizon."""
    days = [*events, *censored, *competing, *[150] * free]
    codes = [1] * len(events) + [0] * len(censored) + [2] * len(competing) + [0] * free
    return pd.DataFrame({"a": arm, "days": days, "y": codes})


def result_of(arms, policy=None, **keys):
    rows = pd.concat(arms, ignore_index=True)
    rows["id"] = rows.index
    plan = study(**SURVIVAL | ALONE | keys)
    return tfl.simulate(plan, rows, {}, policy=policy)


ORDINARY = {"events": range(5, 100, 10), "censored": range(6, 100, 10), "free": 20}
COMPETING = {"levels": {"y": ["0", "1", "2"]}}


@pytest.mark.parametrize(
    ("thin", "keys"),
    [
        ({"censored": [97, 98]}, {}),
        ({"censored": [97, 98]}, PENALISED),
        ({"censored": [97, 98]}, {"measure": "rmst"}),
        ({"censored": [97, 98]}, {"bootstrap": {"cluster": "id", "replicates": 30}}),
        ({"censored": [3], "free": 900}, {}),
        ({"free": 2}, {}),
        ({"competing": [50]}, COMPETING),
    ],
    ids=str,
)
def test_there_is_no_curve_where_table_one_withholds_the_outcome(thin, keys):
    result = result_of([arm_of(0, **ORDINARY), arm_of(1, **ORDINARY | thin)], **keys)
    assert result.baseline().query("variable == 'y'").n.isna().any()
    assert result._findings.diagnostics.risk_curves is None


def test_a_stored_curve_is_not_drawn_beside_such_a_table():
    arms = [arm_of(0, **ORDINARY), arm_of(1, **ORDINARY | {"censored": [97, 98]})]
    curves = result_of(arms, {"min_cell": 0})._findings.diagnostics.risk_curves
    findings = result_of(arms)._findings
    stored = findings.but(diagnostics=findings.diagnostics.but(risk_curves=curves))
    with pytest.raises(NothingToDraw, match="Table 1 withholds"):
        draw_strictly("risk_curves", stored)


@pytest.mark.parametrize("seed", range(8))
def test_in_small_arms_no_step_holds_a_few_of_any_kind(seed):
    rows = followed(seed, 240)
    rows["y"] = rows.y * (1 + (rows.index % 4 == 0))
    rows = rows.assign(days=rows.days / 6, a=rows.index % 3)
    levels = {"y": ["0", "1", "2"], "a": ["0", "1", "2"]}
    result = result_of([rows], levels=levels)
    curves = result._findings.diagnostics.risk_curves
    if result.baseline().n.isna().any():
        assert curves is None
        return
    assert curves.rounded_to == 1 and curves.times[-1] == 100
    for _, group in rows[(rows.days < 100) | (rows.y > 0)].groupby(["a", "y"]):
        # The censored are still at risk at their own time, and those with an event are not.
        leaving = group.days + np.where(group.y == 0, 1e-6, -1e-6)
        assert not set(np.histogram(leaving, curves.times)[0]) & {1, 2}


def test_large_arms_keep_their_steps_and_hide_when_a_few_were_censored():
    """A step with one censoring must look like a step with none, or with two."""
    events = np.linspace(1, 99, 60)
    shown = []
    for early in range(3):
        censored = [5] * early + [15] * (2 - early) + [95, 96, 97, 98]
        arms = [arm_of(0, events, [95, 96, 97], 237), arm_of(1, events, censored, 236)]
        shown.append(result_of(arms)._findings.diagnostics.risk_curves)
    assert shown[0] == shown[1] == shown[2]
    assert len(shown[0].times) == 11
    assert shown[0].risks[1][-1] == pytest.approx(60 / 302, abs=0.006)
