"""Against the numbers that the authors' R code gives."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, of

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.estimation.samples.designs import make_designs
from flower_tfl.estimation.samples.sample import make_sample
from flower_tfl.estimation.site_fit import fit_tilt
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.round.source import answer_request
from flower_tfl.round.target import prepare_target
from flower_tfl.study.site_file import Policy

FOLDER = ROOT / "tests" / "reference"
SOURCES = {f"source{i}": FOLDER / f"source{i}.csv" for i in (1, 2, 3)}
ALL = "x1 + x2 + x3 + x4"
SETTINGS = {
    "I": (ALL, ALL),
    "II": ("x1 + x2", ALL),
    "III": (ALL, "x1 + x3"),
    "IV": (ALL, "x3 + x4"),
}
EXPECTED = pd.read_csv(FOLDER / "expected.csv", keep_default_na=False)


def reference_study(setting):
    propensity, outcome = SETTINGS[setting]
    return tfl.Study(
        outcome="y",
        family="binary",
        treatment="trt",
        covariates=["x1", "x2", "x3", "x4"],
        modifiers=["x1"],
        models={"propensity": propensity, "outcome": f"trt * ({outcome})"},
        bootstrap={"replicates": 8},
    )


def assert_matches(setting, quantity, site, names, values):
    rows = EXPECTED.query("setting == @setting and quantity == @quantity and site == @site")
    assert list(rows.term) == list(names)
    np.testing.assert_allclose(values, rows.value, rtol=0, atol=1e-6)


@pytest.mark.parametrize("setting", SETTINGS)
def test_estimates(setting):
    result = tfl.simulate(reference_study(setting), FOLDER / "target.csv", SOURCES)
    for estimator in ("target_only", "fed_ss", "fed_ss_naive"):
        found = of(result, estimator)
        assert_matches(setting, estimator, "", found.index, found)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("site", SOURCES)
def test_each_sources_parts(setting, site):
    study = reference_study(setting)
    target = prepare_target(study, load_table(study, FOLDER / "target.csv", "t"), "t", Policy(), 0)
    table = load_table(study, SOURCES[site], site)
    answer = answer_request(target.request, table, site, Policy(), 1).answer
    for quantity, matrix in (("P", answer.augmentation), ("P_naive", answer.naive_augmentation)):
        assert_matches(setting, quantity, site, matrix.columns, matrix.values[0])

    side = target.own.G + Uncertain(answer.augmentation.values)
    theta = target.structural.solve("", {site: side})[site]
    beta = theta.value @ target.structural.to_beta
    assert_matches(setting, "beta_source", site, answer.augmentation.columns, beta)

    sample, model = make_sample(study, table, 1, BATCHED, study.variables), study.model("tilting")
    designs = make_designs(sample, site)
    basis = designs.bases["tilting"]
    fit = fit_tilt(designs, sample.shares[None], target.request.means.values[:1]).alpha
    # Tilting is the same in every setting, so the file lists it once.
    assert_matches("I", "tilt_coefficient", site, model.names, basis.to_design(fit.theta[0]))
