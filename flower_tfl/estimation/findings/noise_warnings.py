"""When the private exchange's noise costs more than it must."""

from collections.abc import Iterator

from flower_tfl.data.table import Table
from flower_tfl.estimation.findings.notices import Notice, notice
from flower_tfl.estimation.findings.records import Findings
from flower_tfl.study.plan import Study

WIDEST_CAP = 25
"""In SDs."""


def loose_caps(study: Study, table: Table) -> Iterator[Notice]:
    """From a site's exact rows, so only for its own eyes or its own result."""
    if study.exchange != "private" or table.rows < 2:
        return
    names = [
        name
        for name, (low, high) in study.caps.items()
        if name in table.columns
        and (low, high) != (0, 1)
        and high - low > WIDEST_CAP * table.columns[name].std() > 0
    ]
    if names:
        yield notice("loose_caps", names=names, most=WIDEST_CAP)


def mostly_noise(findings: Findings) -> Iterator[Notice]:
    adaptive, target = findings.estimates.get("fed_adaptive"), findings.sites[0].name
    weights = adaptive.weights if adaptive and findings.analysis.is_private else {}
    if len(weights) > 1 and weights[target] > 0.9:
        yield notice("mostly_noise", epsilon=findings.study.epsilon)
