"""A site's models on its own rows."""

from dataclasses import dataclass
from functools import cached_property

from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.risk_sets import RiskSets, risk_sets
from flower_tfl.study.design import Model, Role


@dataclass(frozen=True, eq=False)
class Designs:
    """`bases` holds the columns of ρ, π, g and W, each made orthonormal."""

    sample: Sample
    models: dict[Role, Model]
    bases: dict[Role, Basis]

    @cached_property
    def eta(self) -> Floats:
        """(k, m): η(X, A)."""
        return self.sample.design(self.models["structural"])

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


def make_designs(sample: Sample, site: str, **given: Basis) -> Designs:
    """With the site's own formulas, where the study has any. Equal models share one basis."""
    study = sample.study
    models = {role: study.model(role, site) for role in sample.analysis.roles}
    needed = dict.fromkeys(model for role, model in models.items() if role not in given)
    made = {model: sample.basis(model) for model in needed}
    bases = {role: given.get(role) or made[model] for role, model in models.items()}
    return Designs(sample, models, bases)
