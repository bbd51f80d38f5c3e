"""A clinic of 60 real people asks whether free care brings more visits, alone and with help.

The data are the RAND Health Insurance Experiment's, which come with statsmodels. The clinic is a
random part of one site. The rest of that site takes no part, and shows what the clinic would have
found with many more patients.
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd

import flower_tfl as tfl

OUT = Path(sys.argv[1])
demo = [sys.executable, "-m", "flower_tfl", "demo", "--no-report", "--out", str(OUT / "demo")]
subprocess.run(demo, check=True, capture_output=True)
sites = {path.stem: pd.read_csv(path) for path in sorted((OUT / "demo" / "sites").glob("*.csv"))}
home = sites.pop("site1").sample(frac=1, random_state=0)

keys = tfl.Study.load(OUT / "demo" / "study.toml").model_dump(exclude_defaults=True)
keys |= {"modifiers": []}
helped = tfl.simulate(tfl.Study(**keys), home[:60], sites, target_name="the clinic")
only = {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}
alone = tfl.Study(**keys | only)
rest = tfl.simulate(alone, home[60:], {})

for title, result, estimator in (
    ("The clinic alone", helped, "target_only"),
    ("With five other sites", helped, "fed_adaptive"),
    (f"The other {len(home) - 60:,} of its site", rest, "target_only"),
):
    row = result.effects().query(f"estimator == '{estimator}'").iloc[0]
    print(f"{title:30}{row.estimate:.2f} ({row.conf_low:.2f} to {row.conf_high:.2f})")
helped.save(OUT / "clinic", report=False)
