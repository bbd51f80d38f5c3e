"""A round taken one message at a time, so that a test can read or change each on its way."""

from dataclasses import replace

import numpy as np

from flower_tfl.clients.holding import ask, ask_privately, respond
from flower_tfl.clients.site import as_target
from flower_tfl.protocol.messages import Answer, Reply
from flower_tfl.results.analyse import analyse
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy


def prepared_target(study, patients):
    """The target after its own fit. Its `request` is what the sources get."""
    (site,) = gather_sites(study, [("target", patients)], 0, None)
    if study.exchange == "private":
        return as_target(site, study, sent=ask_privately(site, study))
    return ask(site, study)


def answer_to(request, patients, policy=None, seed=0):
    given = [("source", patients)]
    (site,) = gather_sites(request.study, given, seed, read_policy(policy), with_target=False)
    answer = respond(site, lambda: request).content
    assert isinstance(answer, Answer), answer
    return answer


def result_of(target, answers):
    """`answers` has each source's, by its name."""
    request_id = target.request.request_id
    return analyse(target, [Reply(request_id, name, answer) for name, answer in answers.items()])


def added_to(matrix, change):
    """One of a message's matrices, with its values moved."""
    return replace(matrix, values=matrix.values + change)


def assert_covariances_agree(actual, expected, tolerance):
    """The variance of every linear combination is within a relative tolerance."""
    ratios = np.linalg.eigvals(np.linalg.solve(expected, actual)).real
    np.testing.assert_allclose(ratios, 1, rtol=tolerance)
