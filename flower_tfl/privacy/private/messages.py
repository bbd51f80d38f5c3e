"""The only code that fills a private request or answer. The table goes nowhere but behind
`PrivateRows`, and every field is sent whatever the rows hold.
"""

import numpy as np

from flower_tfl.data.table import Table
from flower_tfl.estimation.private.fits import noisy_answer, noisy_tilting_means
from flower_tfl.privacy.private.accounting import rho_of
from flower_tfl.privacy.private.noisy_sums import Noise, PrivateRows
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.values import Matrix, Summary
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study


def private_request(study: Study, table: Table, name: str, noise: Noise) -> Request:
    analysis, rows = compile_analysis(study), PrivateRows(table, rho_of(study.epsilon or 0), noise)
    R = noisy_tilting_means(analysis, rows)
    return make_request(study, name, Matrix(analysis.tilting.names, R[None]), "")


def private_answer(request: Request, table: Table, name: str, noise: Noise) -> Answer:
    assert request.means is not None
    study, nothing = request.study, np.zeros((0, 0))
    analysis, rows = compile_analysis(study), PrivateRows(table, rho_of(study.epsilon or 0), noise)
    found = noisy_answer(analysis, name, request.means.values[0], rows)
    covariance = (found.covariance + found.covariance.T) / 2
    return Answer(
        rows=round(found.rows),
        epsilon=study.epsilon,
        outcome_coefficients=Matrix(study.model("outcome", name).names, found.psi[None]),
        residual_coefficients=Matrix(analysis.by_arm.names, found.delta[None]),
        residual_confounding=found.confounding,
        outcome_sd=found.outcome_sd if analysis.sends_outcome_sd else None,
        summary=Summary((), nothing, covariance, nothing, model_based=False),
    )
