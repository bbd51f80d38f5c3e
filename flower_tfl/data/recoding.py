"""A site's own codes and the study's, as one mapping."""

from collections.abc import Mapping

from flower_tfl.data.readers.dates import as_year
from flower_tfl.data.readers.decode import Vocabulary
from flower_tfl.data.readers.spelling import MISSING_MARKS, as_number
from flower_tfl.study.eligibility import names_values
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout


def recoding(study: Study, layout: Layout, column: str) -> Mapping[str, str]:
    """The site's, and then the study's."""
    return _in_turn(study, layout, column, study.codes.get(column, {}))


def recoding_for_a_range(study: Study, layout: Layout, column: str) -> Mapping[str, str]:
    """The codes that apply before a range of eligibility is tested.

    Eligibility comes before the study's codes. Only those of them that say how to read a cell are
    needed first: a number for text such as ">89", or a code for an unknown value.
    """
    marks = {mark.casefold() for mark in study.missing_values} | MISSING_MARKS
    readings = {
        code: meaning
        for code, meaning in study.codes.get(column, {}).items()
        if meaning.casefold() in marks or (_is_amount(meaning) and not _is_amount(code))
    }
    return _in_turn(study, layout, column, readings)


def _is_amount(text: str) -> bool:
    return as_number(text) is not None or as_year(text) is not None


def _in_turn(
    study: Study, layout: Layout, column: str, shared: Mapping[str, str]
) -> Mapping[str, str]:
    own = layout.codes.get(column, {})
    if not shared:
        return own
    codes, meanings, taken = Vocabulary(shared, "."), list(shared.values()), Vocabulary(own, ".")
    folded = {code.casefold(): meaning for code, meaning in shared.items()}
    levels = study.levels.get(column, ())

    def in_turn(value: str) -> str:
        if (found := codes.find(value)) is not None:
            return meanings[found]
        return value if value in levels else folded.get(value.casefold(), value)

    untouched = {code: meaning for code, meaning in shared.items() if not taken.has(code)}
    return untouched | {code: in_turn(value) for code, value in own.items()}


def coded_columns(study: Study, layout: Layout) -> set[str]:
    """Those whose cells are read as codes, and not as amounts."""
    listed = (name for name, criterion in study.eligibility.items() if names_values(criterion))
    return {*study.levels, *study.codes, *layout.codes, *listed}
