"""The target's adjusted risk over time, with its numbers at risk."""

from matplotlib import ticker

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.results.report import wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, label, new_figure

COLOURS = ("#555555", *style.PALETTE, "#000000")
MARKERS = "soD^vPXh"


def _outcome_is_withheld(findings: Findings) -> bool:
    study = findings.study
    names = (study.outcome, wording.name(study, study.outcome))
    return any(None in row.counts for row in findings.diagnostics.baseline if row.column in names)


def risk_curves(findings: Findings) -> Plot:
    study, curves, arms = findings.study, findings.diagnostics.risk_curves, findings.analysis.arms
    if study.horizon is None:
        raise NothingToDraw("The outcome is not a time to an event, so there are no risk curves.")
    if _outcome_is_withheld(findings):  # a result from before version 0.4 may still hold curves
        raise NothingToDraw(
            "There are no risk curves, since they would give the counts of the outcome that "
            "Table 1 withholds."
        )
    if curves is None:
        raise NothingToDraw(
            "There are no risk curves: they are not estimable from the target's data, or would "
            "give a count that is too small for its policy."
        )
    figure = new_figure(3.6 + 0.2 * len(arms))
    axes, below = figure.subplots(2, 1, sharex=True, height_ratios=[2.6, 0.2 * len(arms)])
    for row, (arm, colour, marker) in enumerate(zip(arms, COLOURS, MARKERS, strict=False)):
        name = label(f"{wording.name(study, study.treatment)}: {arm}", 30)
        axes.plot(
            curves.times, curves.risks[row], marker=marker, ms=4, color=colour, label=f" {name}"
        )
        for time, count in zip(curves.times, curves.at_risk[row], strict=True):
            text = f"{count:,}" if count or curves.rounded_to == 1 else f"<{curves.rounded_to}"
            below.text(time, row, text, ha="center", va="center", color=colour, size=8)
    event = "any event" if study.measure == "rmst" else wording.event(findings.analysis)
    axes.set(ylim=(0, None), xlabel=label(wording.name(study, str(study.time))))
    axes.set_ylabel(style.wrapped(f"Cumulative incidence of {event}", 32))
    axes.set_xticks(curves.times, [f"{time:.5g}" for time in curves.times])
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.tick_params(labelbottom=True)
    title = "Rows at risk" if wording.unit(findings) == "row" else "Number at risk"
    if curves.rounded_to > 1:
        title += f", rounded down to a multiple of {curves.rounded_to}"
    below.set_title(title, loc="left")
    style.row_axis(below, [label(arm, 16) for arm in arms])
    below.spines[:].set_visible(False)
    below.tick_params(bottom=False, labelbottom=False)
    style.legend_above(figure, axes, 3)
    return figure
