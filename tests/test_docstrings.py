"""`help()` is where users look, so its examples must run."""

import doctest
import inspect

import pytest

import flower_tfl as tfl
from flower_tfl import clients, scenarios, strategies

PUBLIC = [
    *(tfl.simulate, tfl.Study, tfl.Study.load, tfl.Site.load, tfl.Result),
    *(getattr(tfl.Result, name) for name in vars(tfl.Result) if name.startswith(("save", "load"))),
    *(
        tfl.Result.tidy,
        tfl.Result.effects,
        tfl.Result.sites,
        tfl.Result.leave_one_out,
        tfl.Result.summary,
    ),
    tfl.Result.sensitivity,
    *(clients.add_handler, clients.tfl_mod, clients.LegacyClient),
    *(strategies.TargetedFederated, strategies.LegacyTargetedFederated),
    *(scenarios.generate, scenarios.hip_fracture),
]


@pytest.fixture(scope="module")
def names():
    data = scenarios.generate("setting-1", seed=1, sources=2, replicates=100)
    return {"tfl": tfl, "data": data, "result": tfl.simulate(data.study, data.target, data.sources)}


@pytest.mark.parametrize("public", PUBLIC, ids=lambda one: one.__qualname__)
def test_the_example_runs(public, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = vars(inspect.getmodule(public)) | names
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(public), scope, "", None, None)
    assert test.examples and not doctest.DocTestRunner().run(test).failed
