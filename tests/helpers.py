"""Small generated sites and studies."""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w
from scipy.special import expit

import flower_tfl as tfl

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent
FAMILIES = ["binary", "count", "continuous"]
OPEN = {"min_cell": 0, "min_effective_n": 0, "max_dominance": 1}


PENALISED = {"exchange": "summary", "adjustment": "penalised", "primary": "fed_adaptive"}


def patients(seed, rows=300, family="binary", shift=0.0, effect=0.5):
    random = np.random.default_rng(seed)
    age = random.normal(60 + 10 * shift, 10, rows).round(1)
    z = (age - 60) / 10
    male = random.random(rows) < expit(shift)
    ckd = random.random(rows) < 0.35
    stage = random.choice(3, rows)
    a = random.random(rows) < expit(0.5 * z - 0.4 * ckd + 0.2)
    predictor = -0.3 + 0.3 * z + 0.3 * ckd + 0.1 * stage + a * (effect + 0.3 * male + 0.2 * z)
    y = {
        "binary": lambda: (random.random(rows) < expit(predictor)).astype(int),
        "count": lambda: random.poisson(np.exp(predictor)),
        "continuous": lambda: random.normal(predictor).round(4),
    }[family]()
    return pd.DataFrame(
        {
            "y": y,
            "a": a.astype(int),
            "age": age,
            "sex": np.where(male, "M", "F"),
            "ckd": ckd.astype(int),
            "stage": np.array(["I", "II", "III"])[stage],
        }
    )


def sites(seed=0, family="binary", count=2, rows=400):
    sources = {
        name: patients([seed, index + 1], rows + 50 * index, family, 0.2 + 0.1 * index)
        for index, name in enumerate(["north", "south", "west", "east"][:count])
    }
    return patients([seed, 0], 300, family), sources


def keys(replicates=30, **changes):
    return {
        "outcome": "y",
        "family": "binary",
        "treatment": "a",
        "covariates": ["age", "sex", "ckd", "stage"],
        "modifiers": ["sex"],
        "levels": {"sex": ["F", "M"], "stage": ["I", "II", "III"]},
        "bootstrap": {"replicates": replicates},
    } | changes


def study(replicates=30, **changes):
    return tfl.Study(**keys(replicates, **changes))


def row(result, site):
    return result.sites().set_index("site").loc[site]


def of(result, estimator, column="estimate"):
    table = result.tidy()
    return table[table.estimator == estimator].set_index("term")[column]


def assert_same(one, other, tolerance=0.0, columns=("estimate", "std_error")):
    """Two results have the same coefficients, in whatever order."""
    one, other = (r.tidy().set_index(["estimator", "term"]).sort_index() for r in (one, other))
    assert list(one.index) == list(other.index)
    for column in columns:
        np.testing.assert_allclose(one[column], other[column], rtol=0, atol=tolerance)


def write_toml(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    return path


def write_site(folder, name, frame, **more):
    """A site's own folder. Returns its site file."""
    path = write_toml(folder / name / "site.toml", {"name": name, "data": "data.csv"} | more)
    frame.to_csv(path.with_name("data.csv"), index=False)
    return path


def write_consortium(folder, count=2, **changes):
    """A study file, and a site file for each site by name."""
    target, sources = sites(count=count)
    files = {
        name: write_site(folder, name, rows) for name, rows in ({"home": target} | sources).items()
    }
    return write_toml(folder / "study.toml", keys(**changes)), files


def go_back(path):
    """Change a drafted study file's one line, as its comment says."""
    lines = Path(path).read_text(encoding="utf-8").splitlines()
    (index,) = (i for i, line in enumerate(lines) if line.startswith("# To go back"))
    lines[index - 1] = lines[index].partition("change the line above to: ")[2]
    Path(path).write_text("\n".join(lines), encoding="utf-8")


def with_own_secrets(study_file, files, target="home"):
    """What `simulate` gives when the sites draw as they do in a real round."""
    loaded = {name: tfl.Site.load(path) for name, path in files.items()}
    return tfl.simulate(study_file, loaded.pop(target), loaded)


def shell_environment():
    return os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def numbers_in(value):
    if isinstance(value, dict | list):
        return [
            x
            for one in (value.values() if isinstance(value, dict) else value)
            for x in numbers_in(one)
        ]
    return [value] * isinstance(value, float)


def followed(seed, rows=800):
    """Time to an event in days. Older patients are treated more, and the treatment helps."""
    random = np.random.default_rng(seed)
    age = random.normal(62, 9, rows).round(1)
    a = random.binomial(1, expit(0.03 * (age - 62)))
    event = random.exponential(700 / np.exp(0.03 * (age - 62) - 0.6 * a))
    lost = random.uniform(100, 1500, rows)
    days, y = np.ceil(np.minimum(event, lost)).astype(int), (event <= lost) * 1
    return pd.DataFrame({"age": age, "sex": random.integers(0, 2, rows), "a": a, "y": y}).assign(
        days=days
    )
