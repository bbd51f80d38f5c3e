"""Numbers and missing-value marks as people type them."""

import re
from collections.abc import Iterable

from flower_tfl.data.readers.raw import Value
from flower_tfl.errors import InputError
from flower_tfl.study.settings import tidy_text

MISSING_MARKS = frozenset(
    ["", "na", "n/a", "nan", "null", "<na>", "#n/a", "#null!", "\\n", ".", "._"]
    + ["-nan", "+nan"]  # C
    + [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # SAS and Stata
)

MERGED, UNCALCULATED = "#MERGED!", "#UNCALCULATED!"
"""What the workbook reader puts in a cell that only looks blank."""

SHEET_ERROR = re.compile(r"#(?:DIV/0!|NAME\?|GETTING_DATA|[A-Z]{3,}!)")

MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")

_PLAIN = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)")
_LOOKALIKES = str.maketrans("−－．，０１２３４５６７８９", "--.,0123456789")
_TRUTH = {"true": 1.0, "false": 0.0}


def as_number(value: Value, decimal: str = ".", grouped: bool = False) -> float | None:
    """A cell as a number, or None if it is not plainly one.

    `1,234.5` is plain. `1,234` is read as a thousand only if `grouped`: the mark was declared.
    """
    if not isinstance(value, str):
        return None if value is None else float(str(value))  # a huge integer becomes infinite
    text = tidy_text(value).translate(_LOOKALIKES).casefold()
    if text in _TRUTH:
        return _TRUTH[text]
    other, mark = re.escape("," if decimal == "." else "."), re.escape(decimal)
    lead = "[+-]?[1-9][0-9]{0,2}"
    if re.fullmatch(f"{lead}(?:[ \u202f'’][0-9]{{3}})+(?:{mark}[0-9]+)?", text):
        text = re.sub("[ \u202f'’]", "", text)
    elif groups := re.fullmatch(f"{lead}((?:{other}[0-9]{{3}})+)({mark}[0-9]+)?", text):
        if not (grouped or groups[2] or len(groups[1]) > 4):
            return None
        text = re.sub(other, "", text)
    elif re.search(other, text):
        return None
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def find_decimal(columns: Iterable[Iterable[str]], point_may_group: bool) -> str | None:
    """The decimal mark that cells of amounts show, or None if they show none.

    A cell such as `1,234` proves nothing. If all are like that, the reader must be told, and so
    for `1.234` where `point_may_group` (in a file with semicolons).
    """
    text = "\n".join("\n".join(column) for column in columns)
    proof, ambiguous = {}, {}
    for mark in ".,":
        if mark not in text:
            continue
        thousand = rf"[ \t]*[+-]?[1-9][0-9]{{0,2}}\{mark}[0-9]{{3}}[ \t]*$"
        number = rf"[ \t]*[+−-]?[0-9., ]*?\{mark}[0-9]+(?:[eE][+-]?[0-9]+)?[ \t]*$"
        # Groups of thousands, or a date, perhaps with a time: 31.03.2021 14.30
        groups = rf"[ \t]*[+-]?[0-9]+(?:\{mark}[0-9]+){{2,}}(?:,?[ \t].*)?$"
        pattern = re.compile(rf"^(?!{thousand}|{groups}){number}", re.MULTILINE)
        both = "." in text and "," in text
        proof[mark] = len(pattern.findall(text)) if both else int(bool(pattern.search(text)))
        ambiguous[mark] = None if proof[mark] else re.search(f"^{thousand}", text, re.MULTILINE)
    if any(proof.values()):
        return max(proof, key=lambda mark: proof[mark])
    if cell := ambiguous.get(",") or (point_may_group and ambiguous.get(".")):
        raise InputError(
            f"{cell[0].strip()!r} could be about one or about a thousand, and no other number in "
            'the file settles it. Save the numbers without thousands marks, or set decimal = "." '
            'or "," under [read] in the site file.'
        )
    return "." if ambiguous.get(".") else None
