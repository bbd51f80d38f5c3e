"""Why a site holds a message that its policy would release. It is for the site's own person."""

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.sent_record import Concern

BEHIND_ANOTHER = (
    "An earlier message is held because it could disclose a patient, and a refusal tells something "
    "too. So every new question is held until a person has approved or rejected that one."
)


def explain_concern(concern: Concern, min_cell: int) -> str:
    parts = []
    if concern.near:
        name, places = concern.near
        columns = list(dict.fromkeys(one.column for one in places if " + " not in one.column))
        groups = list(dict.fromkeys(one.group for one in places))
        where = f" in {quoted(columns)}" if columns else ""
        where += f", among {quoted(groups)}" if groups and "" not in groups else ""
        parts.append(
            f"It differs from an earlier message ({name}) by fewer than {min_cell} "
            f"patients{where}, "
            "because the data or the study changed a little. Subtracting the two could give those "
            "patients' values. Reject it, and answer from the data and the study as they were, or "
            f"once {min_cell} or more patients have changed in each arm and subgroup. Approve it "
            "only if whoever has both messages may know those values."
        )
    if concern.unreadable:
        parts.append(
            f"It cannot be compared with {counted(len(concern.unreadable), 'earlier message')} "
            f"({quoted(concern.unreadable, 3)}), since the site's record of what it sent, or that "
            "record's key, is missing or damaged. Restore the .sent folder from a backup and "
            "reject this; or approve it, which clears those messages for good."
        )
    return " ".join(parts)
