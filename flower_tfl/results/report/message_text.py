"""A request or a reply in plain words, leaving out nothing that it holds.

In order: blocks of text, a whole message, its fields one by one, its matrices as tables, and the
disclosure rules that it passed. `inspect`, `check` and the approval page all show these.
"""

from collections.abc import Iterator, Mapping, Sequence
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
from flower_tfl.study.estimator_table import PipelineName
from flower_tfl.study.formula import number_text
from flower_tfl.study.plan import all_columns, newer_keys, travelling_keys

CLOSING = "It holds no row and no seed."
NOISY = "Every figure about patients comes from noisy sums, so it is differentially private."
SIZE_FOLLOWS = "The target's number of rows can be worked out from its means."
LEFT_OUT = (
    "It says neither why, nor how many patients that concerns: too few are named as none are."
)
FEWEST_PATIENTS = "Fewest patients"
COLUMNS_AT_ONCE = 6


# Blocks of text


@dataclass(frozen=True)
class Block:
    """A title, some lines, and perhaps a table whose first column names its rows."""

    title: str
    lines: list[str]
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def as_text(parts: Sequence[Block]) -> str:
    """Blocks for a terminal. A line break within a name is spelt out."""
    lines = [line for block in parts for line in as_lines(block)]
    return "\n".join(line.replace("\n", "\\n") for line in lines)


def as_lines(block: Block) -> list[str]:
    lines = [""] if block.rows else []
    lines.append(block.title)
    lines += [f"  {line}" for line in block.lines]
    for rows in in_parts(block, COLUMNS_AT_ONCE):
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines


def in_parts(block: Block, most_columns: int) -> list[list[list[str]]]:
    """A block's table cut into narrower ones, each with its header and the first column."""
    if not block.rows:
        return []
    parts = []
    for start in range(1, len(block.header), most_columns):
        rows = [[row[0], *row[start : start + most_columns]] for row in (block.header, *block.rows)]
        parts.append([row for row in rows if any(row[1:])])
    return parts


# A whole message


def describe(message: Request | Reply, fewest: Mapping[str, int] | None = None) -> str:
    """A message for a terminal."""
    return as_text(blocks(message, fewest))


def blocks(message: Request | Reply, fewest: Mapping[str, int] | None = None) -> list[Block]:
    """A message and its tables, and then the same for each further outcome.

    `fewest` are the sender's own counts of patients, which are finer than the message's.
    """
    if isinstance(message, Request):
        all_blocks = [_about_request(message), *request_numbers(message, fewest)]
    else:
        all_blocks = [_about_reply(message), *_answer_numbers(message.content, fewest)]
    for outcome, part in message.outcomes.items():
        title = f"For the outcome {outcome!r}, it holds:"
        if isinstance(part, Reason):
            refusal = f"A refusal ({part.code}), with no number. {text_of(part)}"
            all_blocks.append(Block(title, [refusal]))
        elif isinstance(part, Request):
            all_blocks += [Block(title, _fields(part)), *request_numbers(part, None)]
        else:
            all_blocks += [Block(title, _fields(part)), *_answer_numbers(part, None)]
    return all_blocks


def has_noise(part: Request | Answer | Reason) -> bool:
    """Whether one outcome's part of a message holds numbers by the private exchange."""
    if isinstance(part, Request):
        return is_noisy(part)
    return isinstance(part, Answer) and part.epsilon is not None


@dataclass(frozen=True)
class _RequestWords:
    """What is said of a request under one pipeline: after its replicates, and at its end."""

    replicates: str
    closing: str


_REQUEST_WORDS: dict[PipelineName, _RequestWords] = {
    "replicates": _RequestWords("", SIZE_FOLLOWS),
    "summary": _RequestWords(", which stay at the target", SIZE_FOLLOWS),
    "partial": _RequestWords(", which stay at the target", SIZE_FOLLOWS),
    "private": _RequestWords(", which stay at the target", NOISY),
}


def _about_request(request: Request) -> Block:
    words = _REQUEST_WORDS[request.study.pipeline.name]
    lines = list(_about_study(request, words))
    if not request.request_id:
        return Block(f"A study for which a hub asks {request.target!r} to be the target.", lines)
    title = f"A request from the target {request.target!r} (id {request.request_id[:12]})."
    return Block(title, [*lines, *_fields(request), f"{CLOSING} {words.closing}"])


def _about_study(request: Request, words: _RequestWords) -> Iterator[str]:
    study = request.study
    modifiers = ", ".join(study.effect_modifiers) or "no modifier"
    yield f"Study: {study.name or 'unnamed'}, with the fingerprint {study.fingerprint}"
    yield (
        f"Question: the effect of {study.treatment} on {study.outcome} ({study.family}), "
        f"by {modifiers}"
    )
    yield f"Columns used: {', '.join(all_columns(study))}"
    for role in compile_analysis(study).roles:
        yield f"{role.capitalize().replace('_', '-')} model: {', '.join(study.model(role).names)}"
    for site, models in study.sites.items():
        for model, formula in models:
            if formula is not None:
                yield f"The {model} model of {site}: {formula}"
    yield f"Estimators: {', '.join(study.estimators)}"
    yield f"Exchange: {study.exchange}"
    yield f"Replicates: {study.bootstrap.replicates} ({study.bootstrap.scheme}){words.replicates}"
    for key in newer_keys(study):
        if key != "exchange":
            value = reduce(getitem, key.split(".", 1), travelling_keys(study))
            yield f"{key}: {_setting(value)}"
    asks = "asks" if study.needs_outcome_models else "does not ask"
    yield f"It {asks} for each source's outcome-model coefficients."


def _setting(value: object) -> str:
    """The value of a study's key, much as TOML would have it."""
    if isinstance(value, dict):
        return "; ".join(
            f"{key} = ({_setting(item)})" if isinstance(item, dict) else f"{key} = {_setting(item)}"
            for key, item in value.items()
        )
    if isinstance(value, list):
        return f"[{', '.join(map(_setting, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return number_text(value) if isinstance(value, float) else str(value)


def _about_reply(reply: Reply) -> Block:
    content = reply.content
    title = f"A reply from {reply.site!r} to the request {reply.request_id[:12] or '(unread)'}."
    if isinstance(content, Reason):
        refusal = f"It is a refusal ({content.code}), and holds no number."
        if reply.outcomes:
            refusal = f"For the primary outcome it is a refusal ({content.code}), with no number."
        return Block(title, [refusal, text_of(content)])
    closing = f"{CLOSING} {NOISY}" if has_noise(content) else CLOSING
    return Block(f"{title} It holds:", [*_fields(content), closing])


# Its fields


def _fields(part: Request | Answer) -> list[str]:
    """A line or more for each field. Matrices get one only if they have no tables of their own."""
    has_tables = part.guards is not None or has_noise(part)
    lines = []
    for name, declaration, value in held(part):
        label = declaration.label
        if name == "outcome_relations":
            lines += [f"{label}: {_equation(value.columns, row)}" for row in value.values]
        elif isinstance(value, Matrix):
            if not has_tables:
                lines += _matrix_lines(declaration, value)
        elif declaration.encoding is TALLIES:
            lines += [f"{tally_name(key)}: {_number(count)}" for key, count in value.items()]
        elif declaration.encoding is NOTES:
            lines += [f"{label}: {text_of(caution)}" for caution in value]
        elif name == "left_out":
            lines += [f"{label} {', '.join(value)}.", LEFT_OUT]
        elif declaration.encoding is NAMES:
            lines.append(f"{label} {', '.join(value)}.")
        elif declaration.encoding is LINES:
            lines += [f"{label}:", *map(_description_line, value)]
        elif not isinstance(value, Summary | Guards):
            lines.append(f"{label}: {_number(value)}")
    return [line.strip() for line in lines]


def _description_line(line: Line) -> str:
    """One line of a source's flow, baseline table or balance."""
    term = f"{line.variable}[{line.level}]" if line.level else line.variable
    meanings = {
        "flow": f"Rows left at the step {line.variable!r}",
        "arms": "Rows in each arm",
        "count": f"Rows with {term}, by arm",
        "share": f"Weighted share with {term}, by arm",
        "mean": f"Mean of {term}, by arm",
        "sd": f"SD of {term}, by arm",
        "balance": f"Standardised difference in {line.level}, before and after weighting",
    }
    meaning = meanings.get(line.figure, f"{line.figure} of {term}")
    values = ["withheld" if value is None else number_text(float(value)) for value in line.values]
    return f"{meaning}: {', '.join(values)}"


def _number(value: Count | float) -> str:
    if isinstance(value, Count):
        return f"fewer than {value.value:,}" if value.fewer_than else f"{value.value:,}"
    return f"{value:,.0f}" if isinstance(value, int) or value >= 1000 else f"{value:.4g}"


def _named_values(names: Sequence[str], row: Floats) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in zip(names, row, strict=False))


def _equation(names: Sequence[str], row: Floats) -> str:
    terms = [f"{value:+.4g} × {name}" for name, value in zip(names, row, strict=False) if value]
    return f"{' '.join(terms)} = 0"


def _matrix_lines(declaration: Declaration, matrix: Matrix) -> list[str]:
    """A matrix of replicates by its first row; or one of means, row by row."""
    if len(declaration.row_names) > 1:  # means, of which the intercept's is always 1
        return [
            f"{declaration.label} {name.lower()}: {_named_values(matrix.columns[1:], row[1:])}"
            for name, row in zip(declaration.row_names, matrix.values, strict=False)
            if len(row) > 1
        ]
    replicates = counted(len(matrix.values) - 1, "bootstrap replicate")
    masked = int((~finite_rows(matrix.values)).sum())
    for_the_data = _named_values(matrix.columns, matrix.values[:1].ravel())
    return [
        f"{declaration.label}, for the data and {replicates} ({masked} masked). "
        f"For the data: {for_the_data}"
    ]


# Its matrices as tables

Label = tuple[str, str]
"""A row's or a column's symbol, such as P, and its term."""

Patients = Mapping[str, str] | None
"""How many patients each term rests on, in words. A private message has None."""


def request_numbers(request: Request, fewest: Mapping[str, int] | None) -> list[Block]:
    """A request's tables and its rules. One that holds replicates has none."""
    if has_noise(request):
        return _matrix_tables(request, None)
    if request.guards is None:
        return []
    patients = _patients_by_term(request.guards, fewest)
    return [*_matrix_tables(request, patients), rules_passed(request.guards, None)]


def _answer_numbers(answer: Answer | Reason, fewest: Mapping[str, int] | None) -> list[Block]:
    """An answer's tables and its rules. A refusal, or an answer with replicates, has none."""
    if isinstance(answer, Reason) or answer.summary is None:
        return []
    if has_noise(answer):
        meaning = "Of the weighted residuals' coefficients, with the noise's own variance."
        labels = _labels("δ", answer.residual_coefficients)
        covariance = _table("Covariance", meaning, answer.summary.covariance, labels, None)
        return [*_matrix_tables(answer, None), *covariance]
    if answer.guards is None:
        return []
    patients = _patients_by_term(answer.guards, fewest)
    return [
        *_matrix_tables(answer, patients),
        *_uncertainty_tables(answer, answer.summary, patients),
        rules_passed(answer.guards, answer),
    ]


def _uncertainty_tables(answer: Answer, summary: Summary, patients: Patients) -> list[Block]:
    tilted = _labels("P", answer.augmentation)
    if not _has_ridge_fits(answer):  # whose ψ is sent without a covariance
        tilted += _labels("ψ", answer.outcome_coefficients)
    untilted = _labels("P", answer.naive_augmentation)
    means = [("R", name) for name in summary.jacobian_columns]

    origin = "the variance that the outcome model expects" if summary.model_based else "residuals"
    sums = (
        f"Sums over all patients, from {origin}. Each entry belongs to two columns, and depends "
        "most on the patients who are in both."
    )
    slopes = "How each number above would move if one of the target's means rose by 1."
    return [
        *_table("Jacobian", slopes, summary.jacobian, tilted, patients, across=means),
        *_table("Covariance", sums, summary.covariance, tilted, patients),
        *_table("Covariance without tilting", sums, summary.naive_covariance, untilted, patients),
    ]


def _has_ridge_fits(answer: Answer) -> bool:
    """A reply does not hold its study, but only such an answer has the sizes of its cells."""
    return answer.cell_sizes is not None


def _labels(symbol: str, matrix: Matrix | None) -> list[Label]:
    return [(symbol, term) for term in matrix.columns] if matrix else []


def _patients_by_term(guards: Guards, fewest: Mapping[str, int] | None) -> dict[str, str]:
    """The sender's exact counts if they are at hand, or else the message's lower bounds."""
    if fewest:
        return {term: f"{count:,}" for term, count in fewest.items()}
    return {term: f"at least {count}" for term, count in guards.fewest.items()}


def _matrix_tables(part: Request | Answer, patients: Patients) -> list[Block]:
    """Each declared matrix that has a meaning, transposed so that it has a row for each term."""
    tables = []
    for _, declaration, matrix in held(part):
        if not (isinstance(matrix, Matrix) and declaration.meaning):
            continue
        rows = [[f"{value:.4g}" for value in values] for values in matrix.values.T]
        width = len(matrix.values)
        header = [*(declaration.row_names or matrix.columns), *[""] * width][:width]
        title = f"{declaration.label}: {counted(matrix.values.size, 'number')}"
        table = Block(title, [declaration.meaning], header, rows)
        tables.append(_with_row_labels(table, _labels("", matrix), patients))
    return tables


def _table(
    title: str,
    meaning: str,
    values: Floats,
    down: list[Label],
    patients: Patients,
    across: list[Label] | None = None,
) -> list[Block]:
    """A matrix as one block, or none if it is empty. Without `across`, its lower triangle."""
    if not values.size:
        return []
    height, width = values.shape
    header = [" ".join(label) for label in _padded(across or down, width)]
    rows = [[f"{value:.4g}" for value in row] for row in values]
    if across is None:
        rows = [row[: i + 1] + [""] * (width - i - 1) for i, row in enumerate(rows)]
    size = counted(sum(cell != "" for row in rows for cell in row), "number")
    table = Block(f"{title}: {size}", [meaning], header, rows)
    return [_with_row_labels(table, _padded(down, height), patients)]


def _with_row_labels(table: Block, labels: list[Label], patients: Patients) -> Block:
    """Start each row with its name and, unless the message is private, its number of patients."""
    header = ["", *table.header] if patients is None else ["", FEWEST_PATIENTS, *table.header]
    rows = []
    for (symbol, term), row in zip(labels, table.rows, strict=True):
        count = [] if patients is None else [patients.get(term, "not stated")]
        rows.append([f"{symbol} {term}".strip(), *count, *row])
    return replace(table, header=header, rows=rows)


def _padded(labels: list[Label], count: int) -> list[Label]:
    """Exactly `count` labels, so that a message is shown in full even if its parts do not fit."""
    return [*labels, *[("", "unnamed")] * count][:count]


# The rules that it passed


def rules_passed(guards: Guards, answer: Answer | None) -> Block:
    """Each disclosure rule, and what it found. `answer` is None for a request, which has fewer."""
    min_cell = guards.min_cell
    counted_unit = "cluster" if guards.counts_clusters else "row"
    summed = "column" if answer is None else "column or of the outcome"
    findings = {
        "count": f"Each {counted_unit} was counted as one patient.",
        "min_cell": (
            f"No level, crossing of levels or column above rests on fewer than {min_cell} patients."
        ),
        "max_dominance": (
            f"No patient holds over {guards.max_dominance:.0%} of the sum of squares of any "
            f"{summed}."
        ),
        "max_parameter_share": (
            f"No model above has over {guards.max_parameter_share:.3g} parameters a row."
        ),
    }
    if min_cell > 1:
        findings["isolation"] = "No combination of the columns above singles out a patient."
    if answer and answer.summary:
        events = f"No arm, class of outcome or slope's events has under {min_cell} patients"
        findings["events"] = events + (", unless it has none." if _has_ridge_fits(answer) else ".")
        if answer.effective_n is not None:
            least = guards.min_effective_n
            findings["min_effective_n"] = f"The tilted weight is on {least:g} or more."
        findings["influence"] = _about_influence(answer, answer.summary, min_cell)
    if answer and answer.left_out:
        findings["trimming"] = "These rules judged what was left, once the rest was left out."
    rows = [[rule, finding] for rule, finding in findings.items()]
    return Block("Rules passed", [], ["Rule", "What it found"], rows)


def _about_influence(answer: Answer, summary: Summary, min_cell: int) -> str:
    if summary.model_based and _has_ridge_fits(answer):
        return "No covariance or Jacobian is sent: a cell is small, or a patient stood out."
    if summary.model_based:
        return "A patient stood out: no residual is in the covariances, nor theirs in the Jacobian."
    if min_cell <= 1:
        return "Not applied: min_cell is under 2."
    if answer.clusters and not _has_ridge_fits(answer):
        return "With clusters, the site is only warned."
    return "No patient's residual stands out in the covariances."
