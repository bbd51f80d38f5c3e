"""What a site reads before it sends anything.

In order: the approval page, whose words are in `templates/approval.j2`; the privacy budget; the
size that a message would have; and the precision that a private study would reach.
"""

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.private.ledger import Budget
from flower_tfl.privacy.private.recovery import WRITTEN_OFF
from flower_tfl.protocol.files import to_text
from flower_tfl.protocol.messages import Answer, Reply, Request, declarations, held
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import LINES, NAMES, NOTES, TALLIES, Guards, Matrix, Summary
from flower_tfl.results.report import wording
from flower_tfl.results.report.advice import text_of
from flower_tfl.results.report.message_text import (
    CLOSING,
    Block,
    as_text,
    blocks,
    has_noise,
    in_parts,
    rules_passed,
)
from flower_tfl.results.report.notice_texts import some_of
from flower_tfl.results.report.templating import Prose, render
from flower_tfl.storage import write_file
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.estimator_table import PipelineName
from flower_tfl.study.plan import Study, all_columns, by_outcome, flow_steps

if TYPE_CHECKING:
    import pandas as pd


# The approval page


@dataclass(frozen=True)
class AtTheSender:
    """What only the sending site knows about a message.

    fewest      the exact number of patients behind each column
    is_undrawn  whether the message is just a stand-in for a private one, whose noise is not drawn
    """

    budget: Budget
    fewest: Mapping[str, int] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    is_undrawn: bool = False


def write_page(
    path: Path,
    message: Request | Reply,
    asked: Request | None = None,
    local: AtTheSender | None = None,
) -> None:
    """Write a page with five short answers about a message, and then every number that it holds.

    `asked` is the request that a reply answers. With `local`, the page is the sender's alone.
    """
    fewest = local.fewest if local else None
    is_undrawn = local is not None and local.is_undrawn
    if is_undrawn and isinstance(message, Request):
        asked = message
    page = render(
        "message.html",
        kind=type(message).__name__.lower(),
        overview=overview(message, asked, local),
        blocks=[] if is_undrawn else blocks(message, fewest),
        asked=blocks(asked) if asked else [],
        digest=hashlib.sha256(to_text(message).encode()).hexdigest(),
        in_parts=in_parts,
        has_exact_counts=bool(fewest),
        warnings=local.warnings if local else (),
    )
    write_file(path, page, private=local is not None)


def overview(
    message: Request | Reply, asked: Request | None, local: AtTheSender | None
) -> list[Block]:
    """Who asks, what is asked, what leaves, what was checked, and what is spent."""
    request = message if isinstance(message, Request) else asked
    prose = _approval_prose(message, request, local)
    if local and local.is_undrawn and request:
        site = "" if isinstance(message, Request) else message.site
        analysis = compile_analysis(request.study)
        forecast = forecast_message(analysis, site, as_target=isinstance(message, Request))
        leaving = prose.paragraphs("what_would_leave", forecast)
    else:
        leaving = prose.paragraphs("what_leaves")
    return [
        Block("Who asks", prose.paragraphs("who_asks")),
        Block("What is asked", prose.paragraphs("what_is_asked")),
        Block("What leaves", leaving),
        Block("What was checked", prose.paragraphs("what_was_checked")),
        Block("What is spent", spent(message, request, local)),
    ]


def spent(
    message: Request | Reply, request: Request | None, local: AtTheSender | None
) -> list[str]:
    """What a message costs; and the sender's budget, if it has ever had one."""
    lines = _approval_prose(message, request, local).paragraphs("what_is_spent")
    if local and ("private" in local.budget.policy.exchanges or local.budget.charges):
        lines += _about_budget(local.budget)
    return lines


def _approval_prose(
    message: Request | Reply, request: Request | None, local: AtTheSender | None
) -> Prose:
    numbers = _first_part_with_numbers(message)
    rules = []
    if numbers is not None and numbers.guards:
        rules = rules_passed(numbers.guards, numbers if isinstance(numbers, Answer) else None).rows
    context = {
        "message": message,
        "request": request,
        "is_request": isinstance(message, Request),
        "is_refusal": numbers is None,
        "has_noise": has_noise(message if isinstance(message, Request) else message.content),
        "is_undrawn": local is not None and local.is_undrawn,
        "budget": local.budget if local else None,
        "rules_passed": rules,
        "contents": _contents,
        "CLOSING": CLOSING,
        "wording": wording,
        "compile_analysis": compile_analysis,
        "all_columns": all_columns,
        "some_of": some_of,
    }
    return Prose(["approval.j2"], context)


def _first_part_with_numbers(message: Request | Reply) -> Request | Answer | None:
    """None for a reply that refuses every outcome."""
    if isinstance(message, Request):
        return message
    parts = (message.content, *message.outcomes.values())
    return next((part for part in parts if isinstance(part, Answer)), None)


def _contents(part: Request | Answer | Reason) -> Iterator[str]:
    """A line for each table of one outcome's part of a message, and one for its single figures."""
    if isinstance(part, Reason):
        yield f"A refusal, which holds no number: {text_of(part)}"
        return
    single_figures = []
    for _, declaration, value in held(part):
        label = declaration.label
        if isinstance(value, Matrix) and value.values.size:
            size = counted(value.values.size, "number")
            yield f"{label}: {size}. {declaration.meaning}".strip()
        elif isinstance(value, Summary) and _numbers_in(value):
            size = counted(_numbers_in(value), "number")
            yield f"How precise those are (covariances, and slopes): {size}."
        elif declaration.encoding is LINES:
            sent = sum(figure is not None for line in value for figure in line.values)
            yield f"{label}: {counted(sent, 'number')}. Small counts are withheld."
        elif declaration.encoding is NAMES:
            yield f"The words “{label} {some_of(list(value))}.”"
        elif declaration.encoding is NOTES:
            yield f"{counted(len(value), 'note')} in fixed words, with no number."
        elif declaration.encoding is TALLIES or not isinstance(value, Matrix | Summary | Guards):
            single_figures.append(label[0].lower() + label[1:])
    if single_figures:
        yield f"Single figures: {'; '.join(single_figures)}."


def _numbers_in(summary: Summary) -> int:
    covariances = _triangle(len(summary.covariance)) + _triangle(len(summary.naive_covariance))
    return summary.jacobian.size + covariances


def _triangle(rows: int) -> int:
    """The number of distinct entries of a symmetric matrix."""
    return rows * (rows + 1) // 2


# The privacy budget


def spending(budget: Budget) -> Block:
    """What is left of a site's budget, above a table of its charges."""
    rows = []
    for charge in budget.charges:
        to_the_second = re.sub(r"\.\d+", "", charge.time)
        rows.append(
            [to_the_second, charge.site, charge.target, charge.study, f"{charge.epsilon:g}"]
        )
    header = ["Drawn", "Site", "Target", "Study", "ε"]
    return Block("The privacy budget", _about_budget(budget), header, rows)


def _about_budget(budget: Budget) -> list[str]:
    context = {
        "budget": budget,
        "WRITTEN_OFF": WRITTEN_OFF,
        "rounded_up": lambda epsilon: math.ceil(100 * epsilon - 1e-6) / 100,
        "quoted": quoted,
    }
    return Prose(["budget.j2"], context).paragraphs("about_budget")


# The size that a message would have

Sizes = dict[str, int]
"""How many numbers each part of a message holds, by what the part is called."""


def forecast_message(analysis: Analysis, site: str, as_target: bool) -> Block:
    """The most that a site would send, from the study alone."""
    study = analysis.study
    sizes = _sizes(analysis, site, as_target)
    for outcome, outcome_study in list(by_outcome(study).items())[1:]:
        part = f"The same for the outcome {outcome}"
        if as_target:
            part += ", if its rows are others"
        sizes[part] = sum(_sizes(compile_analysis(outcome_study), site, as_target).values())

    total = f"{counted(sum(sizes.values()), 'number')}, by the exchange {study.exchange!r}."
    forecast = _FORECASTS[analysis.pipeline.name]
    lines = [line.format(total=total, epsilon=study.epsilon) for line in forecast.lines]
    rows = [[part, f"{count:,}"] for part, count in sizes.items() if count]
    title = f"What a {'target' if as_target else 'source'} would send"
    return Block(title, lines, ["", "Numbers"], rows)


def _sizes(analysis: Analysis, site: str, as_target: bool) -> Sizes:
    """For one outcome: the matrices that the message declares, and a source's other numbers."""
    sizes = {}
    for declaration in declarations(Request if as_target else Answer).values():
        shape = declaration.expected(analysis, site) if declaration.expected else None
        if shape is None or shape.at_most:
            continue
        label = declaration.label
        if shape.optional and not as_target:
            label += ", if the policy allows"
        sizes[label] = len(shape.columns) * (shape.rows or analysis.rows_sent)
    if as_target:
        return sizes
    return sizes | _FORECASTS[analysis.pipeline.name].other_sizes(analysis, site)


def _sizes_with_replicates(analysis: Analysis, site: str) -> Sizes:
    return _single_figures(analysis, has_dispersion=False)


def _sizes_of_a_summary(analysis: Analysis, site: str) -> Sizes:
    study = analysis.study
    outcome_terms = len(study.model("outcome", site).names) if study.needs_outcome_models else 0
    jacobian, covariances = _uncertainty_sizes(analysis, outcome_terms)
    return _single_figures(analysis, has_dispersion=False) | {
        "Jacobian": jacobian,
        "Covariances": covariances,
    }


def _sizes_of_a_partial_answer(analysis: Analysis, site: str) -> Sizes:
    jacobian, covariances = _uncertainty_sizes(analysis, outcome_terms=0)
    return _single_figures(analysis, has_dispersion=not analysis.kind.is_risk) | {
        "Jacobian, if every cell is large": jacobian,
        "Covariances, if every cell is large": covariances,
    }


def _sizes_of_a_private_answer(analysis: Analysis, site: str) -> Sizes:
    return {
        "Their covariance": _triangle(len(analysis.by_arm.names)),
        "The count of rows, ε, and the confounding that noise may leave": 3,
        "The outcome's SD": int(analysis.sends_outcome_sd),
    }


def _single_figures(analysis: Analysis, has_dispersion: bool) -> Sizes:
    """An exact answer's counts, and under `describe` its tables of patients."""
    study = analysis.study
    counts = 3 + int(study.needs_tilting) + int(study.bootstrap.cluster is not None)
    tallies = 2 if analysis.follow_up in ("seen", "censoring") else 0
    sizes = {
        "Counts of rows, and the effective size": counts,
        "The outcome model's dispersion": int(has_dispersion),
        "The outcome's SD": int(analysis.sends_outcome_sd),
        "Counts of incomplete rows, and the largest weight": tallies + int(analysis.is_weighted),
    }
    if study.describe:
        sizes["Its flow of patients, baseline table and balance, about"] = _described(analysis)
    return sizes


def _described(analysis: Analysis) -> int:
    """About how many numbers a source's flow, baseline table and balance hold."""
    study = analysis.study
    levels = sum(len(study.levels_of(column)) for column in (*study.adjusters, study.outcome))
    counts_of_missing = len(study.may_lack) + int(analysis.follow_up == "seen")
    in_each_arm = 1 + levels + counts_of_missing
    balance_terms = len(study.profile(study.adjusters).names) - 1
    return len(flow_steps(study)) + len(analysis.arms) * in_each_arm + 2 * balance_terms


def _uncertainty_sizes(analysis: Analysis, outcome_terms: int) -> tuple[int, int]:
    """The sizes of the Jacobian and of the covariances, which cover P and `outcome_terms` of ψ."""
    structural_terms = len(analysis.structural.names)
    tilted = structural_terms + outcome_terms if analysis.study.needs_tilting else 0
    untilted = structural_terms if analysis.needs_untilted else 0
    target_means = len(analysis.tilting.names) - 1
    return tilted * target_means, _triangle(tilted) + _triangle(untilted)


@dataclass(frozen=True)
class _Forecast:
    """One pipeline's lines above the table of sizes, and what its sources send beside matrices."""

    lines: list[str]
    other_sizes: Callable[[Analysis, str], Sizes]


_FORECASTS: dict[PipelineName, _Forecast] = {
    "replicates": _Forecast(
        ["{total}", 'With exchange = "summary" they would be far fewer.'], _sizes_with_replicates
    ),
    "summary": _Forecast(["{total}"], _sizes_of_a_summary),
    "partial": _Forecast(
        ["At most {total}", "It leaves out, and names, what its policy would refuse."],
        _sizes_of_a_partial_answer,
    ),
    "private": _Forecast(
        ["{total}", "They come from noisy sums alone, and cost ε = {epsilon:g}."],
        _sizes_of_a_private_answer,
    ),
}


# The precision that a private study would reach


def describe_widths(study: Study, widths: "pd.DataFrame", draws: int, has_stand_ins: bool) -> str:
    """The table that `flower-tfl precision` prints.

    `widths` has a column for each term, and the target's own intervals in its last row.
    """
    target_only = widths.iloc[-1]
    rows = [[str(label), *map(_width_cell, row, target_only)] for label, row in widths.iterrows()]
    title = (
        f"Width of {study.primary}'s {wording.percent(study.level)} interval, in "
        f"{wording.link_scale(compile_analysis(study))} (and as a share of the target's own)"
    )
    lines = [f"Each is the mean over {counted(draws, 'draw')} of the noise. Nothing was spent."]
    if has_stand_ins:
        lines.append(
            "Stand-ins agree with the target. Real sources differ, and then give wider intervals."
        )
    return as_text([Block(title, lines, ["", *widths.columns], rows)]).strip()


def _width_cell(width: float, target_only: float) -> str:
    share = width / target_only if target_only > 0 else math.nan
    return wording.number(width) if math.isnan(share) else f"{wording.number(width)} ({share:.0%})"
