"""The generated studies on which the private exchange is checked, with caps known beforehand."""

from dataclasses import replace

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
