"""The groups of patients, by arm and modifier, that the structural model compares."""

from itertools import combinations, product

from flower_tfl.study.analysis import Analysis
from flower_tfl.study.factors import Factor

Cell = dict[str, int]
"""Each of some columns' level, by its position."""


def possible_cells(analysis: Analysis) -> dict[str, Cell]:
    """Every cell that some site may have, under the name that its cross-tabulation gives it.

    A column without levels is a factor only at a site where it holds nothing but 0 and 1.
    """
    study, found = analysis.study, {}
    for term in ((Factor(analysis.study.treatment),), *analysis.structural.terms):
        if term[0].column == study.treatment:
            others = [factor.column for factor in term[1:] if factor.is_plain]
            for chosen in (c for size in range(len(term)) for c in combinations(others, size)):
                columns = (study.treatment, *chosen)
                for levels in product(*(enumerate(study.levels_of(one)) for one in columns)):
                    pairs = list(zip(columns, levels, strict=True))
                    name = ":".join(f"{column}[{label}]" for column, (_, label) in pairs)
                    found[name] = {column: position for column, (position, _) in pairs}
    return found
