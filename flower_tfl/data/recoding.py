"""A site's own codes and the study's, as one mapping."""

from collections.abc import Mapping

from flower_tfl.data.readers.decode import Vocabulary
from flower_tfl.study.eligibility import is_range
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import Layout


def recoding(study: Study, layout: Layout, column: str) -> Mapping[str, str]:
    """The site's, and then the study's."""
    own, shared = layout.codes.get(column, {}), study.codes.get(column, {})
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
    listed = (name for name, criterion in study.eligibility.items() if not is_range(criterion))
    return {*study.levels, *study.codes, *layout.codes, *listed}
