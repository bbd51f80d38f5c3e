"""The figures, by name."""

from collections.abc import Callable

import matplotlib

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report.figures import (
    assumptions,
    contributions,
    flow,
    forests,
    shared_bias,
    shift,
    survival,
)
from flower_tfl.results.report.figures.style import RC, NothingToDraw, Plot, new_figure, wrapped

FIGURES: dict[str, Callable[[Findings], Plot]] = {
    "flow": flow.diagram,
    "effects": forests.effects,
    "outcomes": forests.outcomes,
    "coefficients": forests.coefficients,
    "curve": assumptions.curve,
    "model_check": assumptions.model_check,
    "balance": assumptions.balance,
    "overlap": assumptions.overlap,
    "risk_curves": survival.risk_curves,
    "shift": shift.heat_map,
    "radar": shift.radar,
    "contributions": contributions.by_size,
    "selection": forests.selection,
    "leave_one_out": forests.leave_one_out,
    "sensitivity": shared_bias.against_bias,
}


def draw_strictly(name: str, findings: Findings) -> Plot:
    """Raises NothingToDraw, with the reason, if the study has no such figure."""
    with matplotlib.rc_context(RC):  # type: ignore[arg-type]
        return FIGURES[name](findings)


def draw(name: str, findings: Findings) -> Plot:
    """If the study has no such figure, one that says why."""
    try:
        return draw_strictly(name, findings)
    except NothingToDraw as nothing:
        figure = new_figure(0.8)
        figure.text(0.5, 0.5, wrapped(str(nothing), 90), ha="center", va="center")
        return figure
