"""A request or a reply in plain words, with every number that it holds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import getitem

from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol.messages import (
    Answer,
    Declaration,
    Reply,
    Request,
    held,
    is_noisy,
    tally_name,
)
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import (
    LINES,
    NAMES,
    NOTES,
    TALLIES,
    Count,
    Guards,
    Line,
    Matrix,
    Summary,
)
from flower_tfl.results.report.advice import text_of
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import all_columns, newer_keys, travelling_keys

# Every number of a summary message, labelled, and the rules that it passed.


FEWEST_PATIENTS = "Fewest patients"


@dataclass(frozen=True)
class Block:
    title: str
    lines: list[str]
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def request_numbers(request: Request, fewest: Mapping[str, int] | None) -> list[Block]:
    if is_noisy(request):
        return _matrices(request, None)
    if request.guards is None:
        return []
    return [
        *_matrices(request, _behind(request.guards, fewest)),
        rules_passed(request.guards, None),
    ]


def summary_numbers(answer: Answer | Reason, fewest: Mapping[str, int] | None) -> list[Block]:
    if isinstance(answer, Reason) or answer.summary is None:
        return []
    if answer.epsilon is not None:
        delta = answer.residual_coefficients
        names = [("δ", name) for name in delta.columns] if delta else []
        what = "Of the weighted residuals' coefficients, with the noise's own variance."
        covariance = _grid("Covariance", what, answer.summary.covariance, names, None, None)
        return [*_matrices(answer, None), *covariance]
    if answer.guards is None:
        return []
    summary, behind = answer.summary, _behind(answer.guards, fewest)
    P, psi, untilted = answer.augmentation, answer.outcome_coefficients, answer.naive_augmentation
    psi = None if _is_penalised(answer) else psi  # whose covariance is then not sent
    s = [(kind, name) for kind, one in (("P", P), ("ψ", psi)) if one for name in one.columns]
    alone = [("P", name) for name in untilted.columns] if untilted else []
    means = [("R", name) for name in summary.jacobian_columns]
    origin = "the variance that the outcome model expects" if summary.model_based else "residuals"
    pairs = (
        f"Sums over all patients, from {origin}. Each entry belongs to two columns, and depends "
        "most on the patients who are in both."
    )
    slopes = "How each number above would move if one of the target's means rose by 1."
    return [
        *_matrices(answer, behind),
        *_grid("Jacobian", slopes, summary.jacobian, s, means, behind),
        *_grid("Covariance", pairs, summary.covariance, s, None, behind),
        *_grid("Covariance without tilting", pairs, summary.naive_covariance, alone, None, behind),
        rules_passed(answer.guards, answer),
    ]


def rules_passed(guards: Guards, answer: Answer | None) -> Block:
    """A request has no outcome in it, and so fewer rules."""
    least, what = guards.min_cell, "column" if answer is None else "column or of the outcome"
    rows = [
        [
            "count",
            f"Each {'cluster' if guards.counts_clusters else 'row'} was counted as one patient.",
        ],
        [
            "min_cell",
            f"No level, crossing of levels or column above rests on fewer than {least} patients.",
        ],
        [
            "max_dominance",
            f"No patient holds over {guards.max_dominance:.0%} of the sum of squares of any "
            f"{what}.",
        ],
        [
            "max_parameter_share",
            f"No model above has over {guards.max_parameter_share:.3g} parameters a row.",
        ],
    ]
    if least > 1:
        rows.append(["isolation", "No combination of the columns above singles out a patient."])
    if answer and answer.summary:
        events = f"No arm, class of outcome or slope's events has under {least} patients"
        rows.append(
            ["events", events + (", unless it has none." if _is_penalised(answer) else ".")]
        )
        if answer.effective_n is not None:
            rows.append(
                ["min_effective_n", f"The tilted weight is on {guards.min_effective_n:g} or more."]
            )
        rows.append(["influence", _influence(answer, least)])
    if answer and answer.left_out:
        rows.append(["trimming", "These rules judged what was left, once the rest was left out."])
    return Block("Rules passed", [], ["Rule", "What it found"], rows)


def _is_penalised(answer: Answer) -> bool:
    return answer.cell_sizes is not None


def _influence(answer: Answer, least: int) -> str:
    if answer.summary and answer.summary.model_based:
        if _is_penalised(answer):
            return "No covariance or Jacobian is sent: a cell is small, or a patient stood out."
        return "A patient stood out: no residual is in the covariances, nor theirs in the Jacobian."
    if least <= 1:
        return "Not applied: min_cell is under 2."
    if answer.clusters and not _is_penalised(answer):
        return "With clusters, the site is only warned."
    return "No patient's residual stands out in the covariances."


Label = tuple[str, str]


def _behind(guards: Guards, fewest: Mapping[str, int] | None) -> dict[str, str]:
    if fewest:
        return {name: f"{count:,}" for name, count in fewest.items()}
    return {name: f"at least {count}" for name, count in guards.fewest.items()}


def _matrices(message: Request | Answer, behind: Mapping[str, str] | None) -> list[Block]:
    """Each declared matrix that has a meaning, with a line for each of its columns."""
    blocks = []
    for _, declaration, matrix in held(message):
        if isinstance(matrix, Matrix) and declaration.meaning:
            rows = [[f"{value:.4g}" for value in values] for values in matrix.values.T]
            count = len(matrix.values)
            names = [*(declaration.row_names or matrix.columns), *[""] * count][:count]
            title = f"{declaration.label}: {counted(matrix.values.size, 'number')}"
            down = [("", name) for name in matrix.columns]
            blocks.append(_labelled(Block(title, [declaration.meaning], names, rows), down, behind))
    return blocks


def _grid(
    title: str,
    what: str,
    values: Floats,
    down: list[Label],
    across: list[Label] | None,
    behind: Mapping[str, str] | None,
) -> list[Block]:
    """Without `across`, the lower triangle of a symmetric matrix."""
    if not values.size:
        return []
    down, tops = _padded(down, len(values)), _padded(across or down, values.shape[1])
    rows = [
        [f"{value:.4g}" if across is not None or j <= i else "" for j, value in enumerate(row)]
        for i, row in enumerate(values)
    ]
    title = f"{title}: {counted(sum(bool(cell) for row in rows for cell in row), 'number')}"
    return [_labelled(Block(title, [what], list(map(" ".join, tops)), rows), down, behind)]


def _labelled(block: Block, down: list[Label], behind: Mapping[str, str] | None) -> Block:
    """With each row's name and, unless the message is private, the patients behind it."""
    header = ["", *block.header] if behind is None else ["", FEWEST_PATIENTS, *block.header]
    rows = []
    for (kind, name), row in zip(down, block.rows, strict=True):
        patients = [] if behind is None else [behind.get(name, "not stated")]
        rows.append([f"{kind} {name}".strip(), *patients, *row])
    return replace(block, header=header, rows=rows)


def _padded(labels: list[Label], count: int) -> list[Label]:
    """A message is shown whole even if its parts do not fit each other."""
    return [*labels, *[("", "unnamed")] * count][:count]


# A request or a reply in plain words, leaving out nothing that it holds.


COLUMNS_AT_ONCE = 6
LEFT_OUT = (
    "It says neither why, nor how many patients that concerns: too few are named as none are."
)
CLOSING = "It holds no row and no seed."
NOISY = "Every figure about patients comes from noisy sums, so it is differentially private."


def describe(message: Request | Reply, fewest: Mapping[str, int] | None = None) -> str:
    """`fewest` are the sender's own counts of patients, which are finer than the message's."""
    return as_text(blocks(message, fewest))


def as_text(parts: Sequence[Block]) -> str:
    lines = [line for block in parts for line in as_lines(block)]
    return "\n".join(line.replace("\n", "\\n") for line in lines)


def blocks(message: Request | Reply, fewest: Mapping[str, int] | None = None) -> list[Block]:
    if isinstance(message, Request):
        (title, *lines), numbers = _request(message), request_numbers(message, fewest)
    else:
        (title, *lines), numbers = _reply(message), summary_numbers(message.content, fewest)
    found = [Block(title, [line.strip() for line in lines]), *numbers]
    for name, own in message.outcomes.items():
        if isinstance(own, Reason):
            lines, numbers = [f"A refusal ({own.code}), with no number. {text_of(own)}"], []
        elif isinstance(own, Request):
            lines, numbers = _fields(own), request_numbers(own, None)
        else:
            lines, numbers = _fields(own), summary_numbers(own, None)
        found += [Block(f"For the outcome {name!r}, it holds:", [*map(str.strip, lines)]), *numbers]
    return found


def in_parts(block: Block, most: int) -> list[list[list[str]]]:
    """A wide table cut into several, each with its header and the first column."""
    parts = []
    for start in range(1, len(block.header) if block.rows else 0, most):
        rows = ([row[0], *row[start : start + most]] for row in (block.header, *block.rows))
        parts.append([row for row in rows if any(row[1:])])
    return parts


def as_lines(block: Block) -> list[str]:
    lines = [""] if block.rows else []
    lines += [block.title, *(f"  {line}" for line in block.lines)]
    for rows in in_parts(block, COLUMNS_AT_ONCE):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines


def _request(request: Request) -> list[str]:
    study = request.study
    lines = [
        f"A request from the target {request.target!r} (id {request.request_id[:12]})."
        if request.request_id
        else f"A study for which a hub asks {request.target!r} to be the target.",
        f"  Study: {study.name or 'unnamed'}, with the fingerprint {study.fingerprint}",
        f"  Question: the effect of {study.treatment} on {study.outcome} ({study.family}), "
        f"by {', '.join(study.effect_modifiers) or 'no modifier'}",
        f"  Columns used: {', '.join(all_columns(study))}",
        *(
            f"  {role.capitalize().replace('_', '-')} model: {', '.join(study.model(role).names)}"
            for role in compile_analysis(study).roles
        ),
        *(
            f"  The {role} model of {site}: {formula}"
            for site, models in study.sites.items()
            for role, formula in models
            if formula is not None
        ),
        f"  Estimators: {', '.join(study.estimators)}",
        f"  Exchange: {study.exchange}",
        f"  Replicates: {study.bootstrap.replicates} ({study.bootstrap.scheme})"
        + (", which stay at the target" if study.exchange != "replicates" else ""),
        *(
            f"  {key}: {_setting(reduce(getitem, key.split('.', 1), travelling_keys(study)))}"
            for key in newer_keys(study)
            if key != "exchange"
        ),
        f"  It {'asks' if study.needs_outcome_models else 'does not ask'} for each source's "
        "outcome-model coefficients.",
    ]
    if not request.request_id:
        return lines
    size = "The target's number of rows can be worked out from its means."
    size = NOISY if study.exchange == "private" else size
    return [*lines, *_fields(request), f"  {CLOSING} {size}"]


def _reply(reply: Reply) -> list[str]:
    answer = reply.content
    opening = f"A reply from {reply.site!r} to the request {reply.request_id[:12] or '(unread)'}."
    if isinstance(answer, Reason):
        return [
            opening,
            f"  For the primary outcome it is a refusal ({answer.code}), with no number."
            if reply.outcomes
            else f"  It is a refusal ({answer.code}), and holds no number.",
            f"  {text_of(answer)}",
        ]
    closing = f"{CLOSING} {NOISY}" if is_noisy(reply) else CLOSING
    return [f"{opening} It holds:", *_fields(answer), f"  {closing}"]


def _fields(message: Request | Answer) -> list[str]:
    """A line or more for each. A summary message's matrices have tables of their own instead."""
    is_private = is_noisy(message) if isinstance(message, Request) else message.epsilon
    lines, has_tables = [], message.guards or is_private
    for name, declaration, value in held(message):
        label = declaration.label
        if name == "outcome_relations":
            lines += [f"{label}: {_equation(value.columns, row)}" for row in value.values]
        elif isinstance(value, Matrix):
            lines += [] if has_tables else _matrix(declaration, value)
        elif declaration.encoding is TALLIES:
            lines += [f"{tally_name(key)}: {_number(count)}" for key, count in value.items()]
        elif declaration.encoding is NOTES:
            lines += [f"{label}: {text_of(caution)}" for caution in value]
        elif name == "left_out":
            lines += [f"{label} {', '.join(value)}.", LEFT_OUT]
        elif declaration.encoding is NAMES:
            lines.append(f"{label} {', '.join(value)}.")
        elif declaration.encoding is LINES:
            lines += [f"{label}:", *map(_described, value)]
        elif not isinstance(value, Summary | Guards):
            lines.append(f"{label}: {_number(value)}")
    return [f"  {line}" for line in lines]


def _described(line: Line) -> str:
    of = f"{line.variable}[{line.level}]" if line.level else line.variable
    what = {
        "flow": f"Rows left at the step {line.variable!r}",
        "arms": "Rows in each arm",
        "count": f"Rows with {of}, by arm",
        "share": f"Weighted share with {of}, by arm",
        "mean": f"Mean of {of}, by arm",
        "sd": f"SD of {of}, by arm",
        "balance": f"Standardised difference in {line.level}, before and after weighting",
    }.get(line.figure, f"{line.figure} of {of}")
    values = ("withheld" if one is None else number_text(float(one)) for one in line.values)
    return f"{what}: {', '.join(values)}"


def _setting(value: object) -> str:
    if isinstance(value, dict):
        return "; ".join(
            f"{key} = ({_setting(own)})" if isinstance(own, dict) else f"{key} = {_setting(own)}"
            for key, own in value.items()
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_setting, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return number_text(value) if isinstance(value, float) else str(value)


def _number(value: Count | float) -> str:
    if isinstance(value, Count):
        return f"fewer than {value.value:,}" if value.fewer_than else f"{value.value:,}"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 1000 else f"{value:.4g}"


def _pairs(names: Sequence[str], row: Floats) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in zip(names, row, strict=False))


def _equation(names: Sequence[str], row: Floats) -> str:
    terms = (f"{value:+.4g} × {name}" for name, value in zip(names, row, strict=False) if value)
    return f"{' '.join(terms)} = 0"


def _matrix(declaration: Declaration, matrix: Matrix) -> list[str]:
    if len(declaration.row_names) > 1:  # means, of which the intercept's is always 1
        return [
            f"{declaration.label} {name.lower()}: {_pairs(matrix.columns[1:], row[1:])}"
            for name, row in zip(declaration.row_names, matrix.values, strict=False)
            if len(row) > 1
        ]
    rows, hidden = len(matrix.values), int((~finite_rows(matrix.values)).sum())
    return [
        f"{declaration.label}, for the data and {counted(rows - 1, 'bootstrap replicate')} "
        f"({hidden} masked). For the data: {_pairs(matrix.columns, matrix.values[:1].ravel())}"
    ]
