"""What a site refuses under the private exchange. None of it depends on the rows."""

from flower_tfl.data.private_table import patient_column
from flower_tfl.privacy.rules import study_objections
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import SiteFile


def private_objections(study: Study, site: SiteFile, as_target: bool) -> list[Reason]:
    policy, found = site.policy, study_objections(study, site.policy)
    if "private" not in policy.exchanges:
        return found
    if (study.epsilon or 0) > policy.epsilon_budget:
        found.append(reason("over_budget"))
    if not (as_target or policy.share_outcome_model):
        found.append(reason("needs_outcome_model"))
    if (cluster := study.bootstrap.cluster) is not None:
        own, patient = site.columns.get(cluster, cluster), patient_column(site) or ""
        if tidy_text(own).casefold() != tidy_text(patient).casefold():
            found.append(reason("cluster_not_patient", cluster))
    return found
