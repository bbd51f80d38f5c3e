"""Time to an event, with a competing event and censoring that depends on covariates."""

import sys
from pathlib import Path

import flower_tfl as tfl
from flower_tfl import scenarios

OUT = Path(sys.argv[1])
data = scenarios.generate("competing", seed=1, sources=3)  # generated patients

for measure, link in (("risk", "log"), ("rmst", "identity")):
    study = tfl.Study(
        outcome="y",
        family="survival",
        time="days",
        horizon=365,
        measure=measure,
        link=link,
        treatment="trt",
        covariates=["x1", "x2", "x3", "x4"],
        modifiers=["x1"],
        levels={"y": ["0", "1", "2"]},  # censored, the event, a competing event
        models={"follow_up": "x2 + x4"},
        exchange="summary",
    )
    result = tfl.simulate(study, data.target, data.sources)
    effects = result.effects().query("estimator == 'fed_bs' and scale == 'absolute'")
    print(effects[["measure", "subgroup", "treated_mean", "control_mean", "conf_low", "conf_high"]])
    result.save(OUT / measure, report=measure == "risk")
