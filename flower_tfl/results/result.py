"""`Result`, which an analysis returns, and the folder that it is saved to.

Tables, text and figures are imported only when asked for, since pandas and Matplotlib load slowly.
"""

import hashlib
import json
import os
import re
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pydantic

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.estimation.findings.records import RESULT_FORMAT, Findings
from flower_tfl.protocol.codec import check_format
from flower_tfl.results.report.wording import with_labels, without_labels
from flower_tfl.storage import read_text, staged_folder, write_file
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import at

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """What an analysis found. It holds no patient's row.

    Made by `simulate`, by a strategy, or by `Result.load`. The `plot_` methods each return a
    Matplotlib figure; one that does not apply to the study says why.

    Examples
    --------
    >>> import flower_tfl as tfl
    >>> from flower_tfl import scenarios
    >>> data = scenarios.generate("setting-1", seed=1, sources=2, replicates=100)
    >>> result = tfl.simulate(data.study, data.target, data.sources)
    >>> list(result.sites().status)
    ['target', 'selected', 'selected']
    >>> figure = result.plot_effects()
    """

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def study(self) -> Study:
        return self._findings.study

    @property
    def warnings(self) -> list[str]:
        """All that a reader of these numbers should know."""
        return list(self._findings.warnings)

    @property
    def complete(self) -> bool:
        """Whether the study's primary estimator has an answer."""
        return self.study.primary in self._findings.estimates

    @property
    def spread(self) -> dict[str, float]:
        """How much sites differ, by `fed_adaptive`: each τ's posterior mean, on the link scale."""
        return dict(self._findings.spreads)

    @property
    def outcomes(self) -> dict[str, "Result"]:
        """A whole result for each further outcome that has one. This result is the primary's."""
        return {name: Result(findings) for name, findings in self._findings.outcomes.items()}

    # Tables

    def tidy(self) -> "pd.DataFrame":
        """The structural coefficients β of every estimator that has an answer.

        Returns
        -------
        pandas.DataFrame
            A row for each `estimator` and `term`, with `estimate`, `std_error`, `p_value`,
            `conf_low` and `conf_high` on the link scale.

        Examples
        --------
        >>> list(result.tidy().query("estimator == 'fed_bs'").term)
        ['Intercept', 'trt', 'x1', 'trt:x1']
        """
        from flower_tfl.results import tables

        return tables.tidy(self._findings)

    def effects(self) -> "pd.DataFrame":
        """The treatment effect overall and in each subgroup, relative and absolute.

        Returns
        -------
        pandas.DataFrame
            A row for each `estimator`, `modifier`, `subgroup` and `scale`, with intervals, tests
            and E-values. Ratios are shown as ratios. `marginal_ratio`, with its interval, sets
            `treated_mean` against `control_mean` by the link's own measure.

        Examples
        --------
        >>> overall = result.effects().query("estimator == 'fed_bs' and modifier == 'overall'")
        >>> list(overall.measure)
        ['conditional odds ratio', 'risk difference']
        """
        return self._effects.copy()

    def sites(self) -> "pd.DataFrame":
        """What became of each site.

        Returns
        -------
        pandas.DataFrame
            A row for each `site`, the target first, with its `status`, the `reason`, its size,
            its `weight` in the primary estimator, and what its message `left_out`.

        Examples
        --------
        >>> float(result.sites().weight.sum().round(9))
        1.0
        """
        from flower_tfl.results import tables

        return tables.sites(self._findings)

    def flow(self) -> "pd.DataFrame":
        """Each site's patients, from the rows read to the rows analysed.

        Returns
        -------
        pandas.DataFrame
            A row for each `site` and `step`, with the `n` rows that are left after it, or nothing
            if that is withheld. Sources have rows only if the study has `describe`.

        Examples
        --------
        >>> list(result.flow().step)
        ['read', 'analysed']
        """

        from flower_tfl.results import tables

        return tables.flow(self._findings)

    def baseline(self) -> "pd.DataFrame":
        """Each site's baseline characteristics and outcome, by arm.

        Returns
        -------
        pandas.DataFrame
            A row for each `site`, `arm`, `variable` and `level`, with `n` and `share` for a level,
            and `mean` and `sd` for an amount; the arm's size, `arm_n`; and the standardised
            difference between the arms, `smd_before` and `smd_after` weighting. Sources have rows
            only if the study has `describe`.

        Examples
        --------
        >>> list(result.baseline().site.unique())
        ['target']
        """

        from flower_tfl.results import tables

        return tables.baseline(self._findings)

    def leave_one_out(self) -> "pd.DataFrame":
        """The primary estimator's coefficients with each of its sources left out in turn.

        Returns
        -------
        pandas.DataFrame
            The columns of `tidy`, and `left_out`.

        Examples
        --------
        >>> list(result.leave_one_out().left_out.unique())
        ['source01', 'source02']
        """
        from flower_tfl.results import tables

        return tables.leave_one_out(self._findings)

    def sensitivity(self) -> "pd.DataFrame":
        """fed_adaptive's effects over a grid of `shared_bias`, a bias that all the sources share.

        Returns
        -------
        pandas.DataFrame
            The rows of `effects` at each `shared_bias`, from 0 to where the answer is as good as
            the target's own, with `target_weight`. No rows if fed_adaptive uses no source.

        Examples
        --------
        >>> overall = result.sensitivity().query("modifier == 'overall' and scale == 'relative'")
        >>> overall.target_weight.is_monotonic_increasing
        True
        """
        from flower_tfl.results import tables

        return tables.sensitivity(self._findings)

    def notices(self) -> "pd.DataFrame":
        """The warnings as a table, for a program to filter.

        Returns
        -------
        pandas.DataFrame
            A row for each of `warnings`, in their order, with its `code`, its `severity`, the
            `site` or sites that it is about, and its `text`.

        Raises
        ------
        InputError
            If the result was stored by a version that kept only the texts.

        Examples
        --------
        >>> list(result.notices().text) == result.warnings
        True
        """
        from flower_tfl.results import tables

        return tables.notices(self._findings)

    def summary(self, *, warnings: bool = True) -> str:
        """The effects, the estimators side by side, and the sites, as text.

        Parameters
        ----------
        warnings : bool
            Whether to end with the warnings.

        Examples
        --------
        >>> "fed_adaptive" in result.summary()
        True
        """
        from flower_tfl.results.report.documents import summary

        return summary(without_labels(self._findings), self._effects, self.sites(), warnings)

    def _brief(self, folder: Path) -> str:
        from flower_tfl.results.report.documents import brief

        return brief(without_labels(self._findings), self._effects, folder)

    def _labelled(self) -> tuple[Findings, "pd.DataFrame", "pd.DataFrame"]:
        """The findings, the effects and the sites, with the study's labels for columns' names."""
        labels = self.study.labels
        modifiers = [labels.get(modifier, modifier) for modifier in self._effects.modifier]
        return with_labels(self._findings), self._effects.assign(modifier=modifiers), self.sites()

    @cached_property
    def _effects(self) -> "pd.DataFrame":
        from flower_tfl.results import tables

        return tables.effects(self._findings)

    # Figures

    def plot_effects(self) -> "Figure":
        """Forest plot of the effect in each subgroup, across estimators."""
        return self._plot("effects")

    def plot_flow(self) -> "Figure":
        """Flow diagram of the target's patients, and of the sources'."""
        return self._plot("flow")

    def plot_outcomes(self) -> "Figure":
        """Forest plot of the overall effect on the primary outcome and on each further one."""
        return self._plot("outcomes")

    def plot_coefficients(self) -> "Figure":
        """Forest plot of the structural coefficients, across estimators."""
        return self._plot("coefficients")

    def plot_curve(self) -> "Figure":
        """The effect over each continuous modifier, with its band."""
        return self._plot("curve")

    def plot_model_check(self) -> "Figure":
        """The working model against doubly robust effects in ranges of each continuous modifier."""
        return self._plot("model_check")

    def plot_balance(self) -> "Figure":
        """Love plot of the target's arms, before and after propensity weighting."""
        return self._plot("balance")

    def plot_overlap(self) -> "Figure":
        """The target's propensity scores in each arm."""
        return self._plot("overlap")

    def plot_risk_curves(self) -> "Figure":
        """For survival, the target's adjusted risk over time in each arm, with numbers at risk."""
        return self._plot("risk_curves")

    def plot_shift(self) -> "Figure":
        """Each source's covariate shift before and after tilting, as a heat map."""
        return self._plot("shift")

    def plot_radar(self) -> "Figure":
        """The same shift as the paper's radar plot."""
        return self._plot("radar")

    def plot_contributions(self) -> "Figure":
        """Each source's weight, and its own effect beside the target's, against its size."""
        return self._plot("contributions")

    def plot_selection(self) -> "Figure":
        """The selection test by source, beside each source's distance from the target."""
        return self._plot("selection")

    def plot_leave_one_out(self) -> "Figure":
        """The primary estimator's overall effect with each source left out in turn."""
        return self._plot("leave_one_out")

    def plot_sensitivity(self) -> "Figure":
        """fed_adaptive's overall effect against a bias that all the sources share."""
        return self._plot("sensitivity")

    def _plot(self, name: str) -> "Figure":
        from flower_tfl.results.report.figures import draw

        return draw(name, with_labels(self._findings))

    # Files

    def save(self, folder: str | os.PathLike[str], *, report: bool = True) -> None:
        """Write the tables, result.json and the report: all of them, or none.

        Parameters
        ----------
        folder : str or path
            Made if need be. An earlier output in it is replaced, and other files are left alone.
        report : bool
            Whether to write report.html and its figures, which takes a few seconds.

        Examples
        --------
        >>> result.save("out", report=False)
        >>> tfl.Result.load("out").tidy().equals(result.tidy())
        True
        """
        with staged_folder(
            Path(folder), _stale_files(folder, REPORT_FILES + TABLE_FILES)
        ) as scratch:
            self._write_tables(scratch)
            if report:
                self._write_report(scratch)

    def _write_tables(self, folder: Path) -> None:
        from flower_tfl.results.tables import to_csv

        frames = {
            "estimates": self.tidy(),
            "effects": self._effects,
            "sites": self.sites(),
            "leave_one_out": self.leave_one_out(),
            "flow": self.flow(),
            "baseline": self.baseline(),
        }
        if self._findings.notices:
            frames["notices"] = self.notices()
        for name, frame in frames.items():
            write_file(folder / f"{name}.csv", to_csv(frame))
        write_file(folder / "result.json", self._findings.model_dump_json(indent=1) + "\n")
        for name, further in self.outcomes.items():
            further._write_tables(folder / outcome_folder(self.study, name))

    def save_report(self, folder: str | os.PathLike[str]) -> None:
        """Write report.html and its figures alone.

        Parameters
        ----------
        folder : str or path

        Examples
        --------
        >>> tfl.Result.load("out").save_report("out")  # doctest: +SKIP
        """
        with staged_folder(Path(folder), _stale_files(folder, REPORT_FILES)) as scratch:
            self._write_report(scratch)

    def _write_report(self, folder: Path) -> None:
        from flower_tfl.results.report.documents import write_report

        outcome_folders = {name: outcome_folder(self.study, name) for name in self.outcomes}
        write_report(*self._labelled(), folder, outcome_folders)
        for name, further in self.outcomes.items():
            further._write_report(folder / outcome_folders[name])

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Result":
        """Open a result that this or any earlier release has saved.

        Parameters
        ----------
        path : str or path
            An output folder, or its result.json.

        Examples
        --------
        >>> result = tfl.Result.load("out")  # doctest: +SKIP
        """
        file = Path(path) / "result.json" if Path(path).is_dir() else Path(path)
        text = read_text(file, limits.MESSAGE_BYTES)
        with at(file):
            try:
                keys = json.loads(text)
                check_format(keys.get("format_version"), RESULT_FORMAT)
                return cls(Findings.model_validate(keys))
            except (ValueError, AttributeError, RecursionError, pydantic.ValidationError):
                raise InputError(
                    "it is not a whole result, so it is damaged, cut off or edited. Restore it, "
                    "or run the study again."
                ) from None

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from flower_tfl.results.report.documents import notebook_html

        return notebook_html(*self._labelled())


# The output folder

_FRAMES = ("estimates", "effects", "sites", "leave_one_out", "flow", "baseline", "notices")
TABLE_FILES = ("result.json", *(f"{name}.csv" for name in _FRAMES))
REPORT_FILES = ("report.html", "figures/tfl-*.svg", "figures/tfl-*.pdf", "tables/tfl-*.csv")

_LONGEST_NAME = 60
_UNSAFE_CHARACTER = re.compile(r"[^\w .()+-]|^[ .]|[ .]$")
_RESERVED_ON_WINDOWS = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def outcome_folder(study: Study, name: str) -> str:
    """Where a further outcome's result goes: `outcomes/NAME`.

    A name that some file system would refuse, or confuse with another, is made safe and given a
    digest.
    """
    safe_name = _UNSAFE_CHARACTER.sub("_", name)[:_LONGEST_NAME]
    namesakes = sum(other.casefold() == name.casefold() for other in study.outcomes)
    if safe_name == name and namesakes == 1 and not _RESERVED_ON_WINDOWS.fullmatch(name):
        return f"outcomes/{name}"
    digest = hashlib.sha256(name.encode()).hexdigest()[:6]
    return f"outcomes/{safe_name.replace('.', '_')}-{digest}"


def _stale_files(folder: str | os.PathLike[str], patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Patterns for what an earlier output may have left, in the folder and in its outcomes'."""
    if not (Path(folder) / "outcomes").is_dir():
        return patterns
    try:
        earlier = Result.load(folder).study
    except InputError:
        return patterns
    subfolders = [outcome_folder(earlier, name) for name in earlier.outcomes]
    return (*patterns, *(f"{inner}/{pattern}" for inner in subfolders for pattern in patterns))
