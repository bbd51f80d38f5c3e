"""Eight generated yearly cohorts, with 2017 as the target. No patient here is real.

Poor recovery is fewer than 10 days at home. As in the paper, the analysis is repeated with 5 and
with 20 days.

    python examples/hip_fracture/run.py OUT
"""

import sys
from pathlib import Path

import pandas as pd

import flower_tfl as tfl
from flower_tfl import scenarios

out = Path(sys.argv[1])
study = tfl.Study.load(Path(__file__).with_name("study.toml"))

effects = {}
for days in (10, 5, 20):
    cohorts = scenarios.hip_fracture(seed=0, threshold=days)
    result = tfl.simulate(study, cohorts.target, cohorts.sources, target_name="2017")
    result.save(out / f"under-{days}-days", report=days == 10)
    effects[days] = result.effects().query("estimator == 'fed_bs' and scale == 'relative'")

columns = ["days", "modifier", "subgroup", "estimate", "conf_low", "conf_high"]
table = pd.concat(effects, names=["days"]).reset_index()[columns]
table.to_csv(out / "thresholds.csv", index=False)
print("Odds ratio of poor recovery, fixation against arthroplasty (generated data)")
print(table.sort_values(["modifier", "subgroup", "days"]).round(2).to_string(index=False))
