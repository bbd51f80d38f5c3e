"""From ε to zero-concentrated differential privacy (zCDP), in which budgets add up, and back.

By Canonne, Kamath and Steinke (2020), ρ-zCDP is (ε, δ)-differential privacy for every α > 1 and

    ε = αρ + log(1 − 1/α) − (log δ + log α) / (α − 1)

Both directions take the best α of one fixed grid, so each undoes the other.
"""

import numpy as np

DELTA = 1e-6

_ALPHA = 1 + np.geomspace(1e-4, 1e5, 4001)
_OFFSET = np.log1p(-1 / _ALPHA) - np.log(DELTA * _ALPHA) / (_ALPHA - 1)


def epsilon_of(rho: float) -> float:
    return float((_ALPHA * rho + _OFFSET).min()) if rho > 0 else 0.0


def rho_of(epsilon: float) -> float:
    return float(((epsilon - _OFFSET) / _ALPHA).max()) if epsilon > 0 else 0.0
