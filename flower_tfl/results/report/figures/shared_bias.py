"""fed_adaptive's interval against a bias that all the sources share."""

import numpy as np
from matplotlib import ticker

from flower_tfl.estimation.findings.records import Estimate, Findings
from flower_tfl.numerics.arrays import Floats
from flower_tfl.results.report import wording
from flower_tfl.results.report.figures import style
from flower_tfl.results.report.figures.style import NothingToDraw, Plot, new_figure
from flower_tfl.results.tables import Bounds, tipping_effects


def against_bias(findings: Findings) -> Plot:
    found, analysis = findings.sensitivity, findings.analysis
    if found is None:
        raise NothingToDraw("fed_adaptive uses no source here, so it shares no bias of theirs.")
    own, ratio = findings.estimates.get("target_only"), analysis.has_ratios
    biases, colour = np.array(found.biases), style.LOOKS["fed_adaptive"][0]
    needed = max(biases[-3], findings.study.shared_bias, *(b or 0 for b in found.tipping_points))
    most = biases[biases >= needed][0]
    shown = biases <= most

    def place(values: Floats) -> Floats:
        return np.exp(np.clip(values, -50, 50)) if ratio else values

    figure = new_figure(0.5 + 2.6 * len(analysis.contrasts))
    panels = figure.subplots(len(analysis.contrasts), 1, squeeze=False)[:, 0]
    for contrast, (axes, tipping) in enumerate(zip(panels, found.tipping_points, strict=True)):
        row = contrast * len(findings.subgroups)
        band = np.array([_ends(findings, one, row) for one in found.estimates])[shown]
        alone = np.array(_ends(findings, own, row) if own else [np.nan] * 3)
        middle, low, high = place(band.T)
        axes.fill_between(biases[shown], low, high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(biases[shown], middle, color=colour, label="fed_adaptive")
        if own:
            grey, marker = style.LOOKS["target_only"]
            axes.vlines(1.06 * most, *place(alone[1:]), color=grey)
            axes.plot(1.06 * most, place(alone[:1]), marker, color=grey, label="the target alone")
        if tipping is not None:
            axes.axvline(
                tipping, color=style.INK, linewidth=0.9, linestyle="--", label="tipping point"
            )
        axes.axhline(float(ratio), color=style.MUTED, linewidth=0.8, linestyle=":")
        ends = style.span([*band.ravel(), *alone], ratio)
        if ratio:
            style.ratio_axis(axes, "y", *ends)
        else:
            axes.set_ylim(*ends)
        ticks = ticker.MaxNLocator(6).tick_values(0, most)
        axes.set(xticks=[tick for tick in ticks if 0 <= tick <= most], xlim=(0, 1.1 * most))
        axes.set_ylabel(style.wrapped(wording.tipping_measure(findings).capitalize(), 30))
        if len(panels) > 1:
            axes.set_title(
                style.label(f"{analysis.arms[contrast + 1]} against {analysis.arms[0]}", 60)
            )
    panels[-1].set_xlabel(
        f"Bias that the sources may share, as an SD in {wording.link_scale(analysis)} "
        "(0: no shared bias)"
    )
    style.legend_above(figure, max(panels, key=lambda axes: len(axes.lines)))
    return figure


def _ends(findings: Findings, estimate: Estimate, row: int) -> Bounds:
    return tipping_effects(findings, estimate)[row]
