"""The generated studies on which the private exchange is checked, with caps known beforehand."""

import tomllib
from dataclasses import replace

from helpers import write_consortium, write_toml

import flower_tfl as tfl
from flower_tfl import scenarios

CAPS = {"x1": [-4, 4], "x2": [-4, 4], "x3": [0, 1], "x4": [0, 1]}
OUTCOME_CAPS = {"continuous": {"y": [-7, 7]}, "count": {"y": [0, 30]}}


def made_private(study, epsilon, caps=CAPS, **more):
    caps = caps | OUTCOME_CAPS.get(study.family, {})
    keys = {"exchange": "private", "epsilon": epsilon, "caps": caps}
    return tfl.Study(**study.model_dump() | keys | more)


def network(name, seed, epsilon, sources=6, rows=None, **more):
    """With `rows`, each source keeps only so many."""
    draw = scenarios.generate(name, seed, sources=sources)
    kept = {site: frame[:rows] for site, frame in draw.sources.items()}
    return replace(draw, study=made_private(draw.study, epsilon, **more), sources=kept)


OPTED_IN = {"exchanges": ["private"]}
PRIVATE = {"exchange": "private", "epsilon": 2, "caps": {"age": [18, 110], "ckd": [0, 1]}}
"""For the studies and patients of `helpers`."""


def set_policy(site_file, **policy):
    keys = tomllib.loads(site_file.read_text())
    write_toml(site_file, keys | {"policy": OPTED_IN | policy})


def write_private_consortium(folder, **changes):
    study, files = write_consortium(folder, **PRIVATE | changes)
    for path in files.values():
        set_policy(path)
    return study, files
