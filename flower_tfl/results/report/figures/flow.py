"""The flow diagram: the target's patients beside the sources'."""

from itertools import pairwise

from matplotlib.axes import Axes

from flower_tfl.errors import counted
from flower_tfl.estimation.findings.records import Findings, SiteRecord
from flower_tfl.results.report import patient_views, wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot
from flower_tfl.results.report.patient_views import Total
from flower_tfl.results.tables import described_sites
from flower_tfl.study.plan import ANALYSED, READ

Box = tuple[str, str]
"""Its text, and what was left out on the way to it."""

_FRAME = {"boxstyle": "square,pad=0.45", "facecolor": "white", "edgecolor": style.MUTED}


def diagram(findings: Findings) -> Plot:
    target, sources = described_sites(findings)[0], findings.sites[1:]
    if not target.flow:
        raise NothingToDraw("This result was saved without a flow of patients.")
    columns = [_boxes(findings, f"The target: {wording.target(findings)}", [target])]
    if sources:
        columns.append(_of_the_sources(findings, sources))
    height = max(map(len, columns))
    figure = style.new_figure(0.2 + 0.72 * height)
    for axes, boxes in zip(
        figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True
    ):
        _draw(axes, boxes, height)
    return figure


def _of_the_sources(findings: Findings, sources: list[SiteRecord]) -> list[Box]:
    answered = [site for site in sources if site.rows is not None]
    used = [site for site in answered if site.name in wording.weights(findings)]
    about = "about " if findings.analysis.is_private else ""

    def patients(sites: list[SiteRecord]) -> str:
        return f"n = {about}{sum(site.rows or 0 for site in sites):,}"

    boxes = [(f"{counted(len(sources), 'source')} asked", "")]
    absent = len(sources) - len(answered)
    opening = f"{len(answered):,} answered"
    if findings.study.describe and answered:
        (first, _), *rest = _boxes(findings, opening, answered)
    else:
        first, rest = f"{opening}\n{patients(answered)}", []
    boxes += [(first, f"{absent:,} gave no answer" if absent else ""), *rest]
    unused = len(answered) - len(used)
    text = f"{len(used):,} used by {findings.study.primary}\n{patients(used)}"
    return [*boxes, (text, f"{unused:,} not used" if unused else "")]


def _boxes(findings: Findings, title: str, sites: list[SiteRecord]) -> list[Box]:
    """A step that leaves nobody out gets no box."""
    totals = patient_views.flow_totals(findings.study, sites)
    boxes = [(f"{style.label(title, 36)}\nRows read: {_n(totals[READ])}", "")]
    for (_, before), (step, after) in pairwise(totals.items()):
        is_exact, lost = before.is_exact and after.is_exact, before.least - after.least
        if lost or step == ANALYSED or not is_exact:
            name = style.wrapped(patient_views.step_name(findings.study, step), 40)
            arms = _by_arm(findings, sites) if step == ANALYSED else ""
            left_out = f"{lost:,} left out" if lost and is_exact else ""
            boxes.append((f"{name}\n{_n(after)}{arms}", left_out))
    return boxes


def _by_arm(findings: Findings, sites: list[SiteRecord]) -> str:
    """With more than three arms, Table 1 has them."""
    arms, study = findings.analysis.arms, findings.study
    if len(arms) > 3 or (sites[0].status == "target" and study.target_data == "covariates"):
        return ""
    totals = (patient_views.total([site.arm_rows[i] for site in sites]) for i in range(len(arms)))
    each = (f"{style.label(arm, 10)}: {n}" for arm, n in zip(arms, totals, strict=True))
    return f" ({'; '.join(each)})"


def _n(total: Total) -> str:
    return f"n = {total}" if total.is_exact else f"n {total}"


def _draw(axes: Axes, boxes: list[Box], height: int) -> None:
    axes.set(xlim=(0, 1), ylim=(height - 0.5, -0.5))
    axes.set_axis_off()
    axes.plot([0.42] * 2, [0, len(boxes) - 1], color=style.MUTED, linewidth=1, zorder=0)
    for row, (text, left_out) in enumerate(boxes):
        axes.text(0.42, row, text, ha="center", va="center", bbox=_FRAME, in_layout=False)
        axes.text(0.45, row - 0.5, left_out, va="center", size=8, color="#555555")
