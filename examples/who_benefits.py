"""How an effect changes over a continuous modifier, on generated data.

python examples/who_benefits.py OUT
"""

import sys
from pathlib import Path

import flower_tfl as tfl
from flower_tfl import scenarios

out = Path(sys.argv[1])
data = scenarios.generate("continuous", seed=0, sources=5)
study = tfl.Study(
    name="Who benefits? (generated data)",
    outcome="y",
    family="continuous",
    treatment="trt",
    covariates=["x1", "x2", "x3", "x4"],
    modifiers=["x1"],
    models={"structural": "trt * rcs(x1, knots=[-1, 0, 1])"},
    primary="fed_adaptive",
)

result = tfl.simulate(study, data.target, data.sources)
print(result.summary())
result.save(out)
result.plot_curve().savefig(out / "curve.pdf")
