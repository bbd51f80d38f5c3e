"""Targeted federated learning on Flower: effect modification for one site's population."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from flower_tfl import _offline
from flower_tfl._version import __version__
from flower_tfl.errors import AnalysisError, InputError, TFLError, TFLWarning

if TYPE_CHECKING:
    from flower_tfl.clients.site import Site
    from flower_tfl.results.result import Result
    from flower_tfl.runtime.simulation.simulate import simulate
    from flower_tfl.study.plan import Study

__all__ = [
    "AnalysisError",
    "InputError",
    "Result",
    "Site",
    "Study",
    "TFLError",
    "TFLWarning",
    "__version__",
    "simulate",
]

# Flower reads these when it is imported. A host app's explicit choice stands.
for _variable, _value in _offline.FLOWER.items():
    os.environ.setdefault(_variable, _value)

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "Result": "results.result",
    "Site": "clients.site",
    "Study": "study.plan",
    "simulate": "runtime.simulation.simulate",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
