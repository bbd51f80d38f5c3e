"""What a generator gives."""

from dataclasses import dataclass

import pandas as pd

from flower_tfl.study.plan import Study


@dataclass(frozen=True, eq=False)
class Draw:
    """One generated study. `truth` is the target's β_0 by term, where that is known."""

    study: Study
    target: pd.DataFrame
    sources: dict[str, pd.DataFrame]
    truth: dict[str, float]
