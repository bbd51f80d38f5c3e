"""A site's models on its own rows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from flower_tfl.estimation.samples.cells import Crosstab, structural_tables
from flower_tfl.estimation.samples.fits import Fit
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.censoring import RiskSets, risk_sets
from flower_tfl.numerics.families import Family
from flower_tfl.study.design import Model, Role

SENT: tuple[Role, ...] = ("structural", "outcome", "tilting")
"""The models with columns in a message."""


@dataclass(frozen=True, eq=False)
class Designs:
    """`bases` holds the columns of ρ, π, g and W, each made orthonormal.

    `left_out` are the columns that the site's message omits.
    """

    name: str
    sample: Sample
    models: dict[Role, Model]
    bases: dict[Role, Basis]
    left_out: tuple[str, ...] = ()

    @cached_property
    def eta(self) -> Floats:
        """(k, m): η(X, A)."""
        return self.sample.design(self.models["structural"])

    @cached_property
    def cell_tables(self) -> list[Crosstab]:
        return structural_tables(self.sample, self.models["structural"])

    @cached_property
    def risk_sets(self) -> RiskSets:
        """Of being censored, within each arm."""
        study, columns = self.sample.study, self.sample.columns
        censored = columns[study.outcome] == 0
        return risk_sets(columns[str(study.time)], censored, self.sample.arm, study.horizon or 0)

    @property
    def width(self) -> int:
        """The most parameters of any model."""
        return max(basis.rank for basis in self.bases.values())


Regress = Callable[[Designs, Role, Family, Floats, Floats, Fit | None], Fit]
"""Fits one of a site's models to a response, under weights, from a start."""


def by_likelihood(
    site: Designs, role: Role, family: Family, response: Floats, c: Floats, start: Fit | None
) -> Fit:
    return site.sample.regress(family, site.bases[role], response, c, start)


def make_designs(
    sample: Sample,
    site: str,
    left_out: tuple[str, ...] = (),
    instead: Mapping[Role, Model] | None = None,
    /,
    **given: Basis,
) -> Designs:
    """With the site's own formulas, where the study has any. Equal models share one basis."""
    study = sample.study
    models = {role: study.model(role, site) for role in sample.analysis.roles}
    models |= {role: models[role].without(left_out) for role in SENT if role in models}
    models |= instead or {}
    needed = dict.fromkeys(model for role, model in models.items() if role not in given)
    made = {model: sample.basis(model) for model in needed}
    bases = {role: given.get(role) or made[model] for role, model in models.items()}
    return Designs(site, sample, models, bases, left_out)
