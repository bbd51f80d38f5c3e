"""A node as the target, under a neutral hub. Its result stays with it."""

import traceback
from contextlib import suppress
from pathlib import Path

from flwr.app import RecordDict

from flower_tfl.clients.holding import request_over_flower
from flower_tfl.clients.site import Site, log, peers_of, record, resume, settings_of
from flower_tfl.errors import AnalysisError, InputError, TFLError, printable
from flower_tfl.privacy import rules
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.messages import Reply, Request, Silence
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.protocol.sealed import Sealed, sender_of
from flower_tfl.results.analyse import analyse
from flower_tfl.results.report.reason_texts import text_of


def act_as_target(site: Site, content: RecordDict, results: Path | None) -> RecordDict:
    """Give the request, or take the replies. A failure leaves as a fixed code.

    How a private study's analysis went depends on the rows, so the hub is not told.
    """
    is_private = False
    try:
        if results is None:
            raise Refusal(reason("not_a_target"))
        if flower_records.config_of(content)[flower_records.STEP] == "request":
            study = flower_records.study_from_records(content)
            refuse_if_any(rules.study_objections(study, settings_of(site).policy))
            return flower_records.request_to_records(request_over_flower(site, study))
        request, outcomes = _from_the_hub(site, content)
        study = flower_records.whole_study(content, request)
        is_private = request.study.exchange == "private"
        target = resume(site, request, "the hub's request", study)
        result = analyse(target, outcomes, peers_of(site).requires_signatures(request))
        folder = results / request.request_id[:12]
        result.save(folder)
        record(site, "combined", request, detail=f"Wrote {folder}")
        log.warning("Wrote the result to %s", folder)
        if not result.complete:
            raise AnalysisError(" ".join(result.warnings))
        return RecordDict()
    except Refusal as refusal:
        why, detail = refusal.reason, refusal.detail or text_of(refusal.reason)
    except TFLError as error:
        code = "analysis_incomplete" if isinstance(error, AnalysisError) else "target_unusable"
        why, detail = reason(code), str(error)
    except Exception:
        why, detail = reason("internal_error"), traceback.format_exc()
    log.warning("Site %r, as the target: %s", site.name, printable(detail))
    if is_private:
        with suppress(TFLError):
            record(site, "not combined", detail=detail)
        return RecordDict()
    refusal_reply = Reply("", site.name, why)
    decision = "pending" if why.status == "pending" else "declined"
    record(site, f"{decision} as the target", sent=refusal_reply, detail=detail)
    return flower_records.reply_to_records(refusal_reply)


def _from_the_hub(site: Site, content: RecordDict) -> tuple[Request, list[Reply | Silence]]:
    """The hub could not check sealed replies, and is not trusted to have checked any."""
    peers, found = peers_of(site), list[Reply | Silence]()
    arrived = flower_records.request_from_records(content)
    is_sealed = isinstance(arrived, Sealed)
    request = peers.open_request(arrived) if is_sealed else peers.verified_request(arrived)
    for one in flower_records.outcomes_from_records(content):
        if isinstance(one, Silence):
            found.append(one)
            continue
        try:
            found.append(peers.verified_reply(one, request))
        except InputError as error:
            found.append(Silence(sender_of(one), "failed", f"Its reply was refused: {error}"))
    return request, found
