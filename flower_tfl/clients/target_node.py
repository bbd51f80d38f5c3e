"""A node as the target, under a neutral hub. Its result stays with it."""

import traceback
from contextlib import suppress
from pathlib import Path

from flwr.app import RecordDict

from flower_tfl.clients.holding import request_over_flower
from flower_tfl.clients.site import Site, log, record, resume, settings_of
from flower_tfl.errors import AnalysisError, TFLError, printable
from flower_tfl.privacy import rules
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.messages import Reply
from flower_tfl.protocol.reasons import Refusal, reason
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
        study, request, outcomes = flower_records.outcomes_from_records(content)
        is_private = request.study.exchange == "private"
        result = analyse(resume(site, request, "the hub's request", study), outcomes)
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
