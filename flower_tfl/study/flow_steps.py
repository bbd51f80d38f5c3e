"""The steps from the rows that a site reads to the rows that it analyses."""

from flower_tfl.study.plan import Study

READ, COMPLETE, WEIGHTED, ANALYSED = "read", "complete", "weight above 0", "analysed"
RECORDED, ELIGIBLE = "recorded: ", "eligible: "


def flow_steps(study: Study) -> list[str]:
    """Each names the rows that are left after it."""
    steps = [READ, *(kind + name for name in study.eligibility for kind in (RECORDED, ELIGIBLE))]
    if study.missing == "drop":
        steps.append(COMPLETE)
    if study.sample_weights is not None:
        steps.append(WEIGHTED)
    return [*steps, ANALYSED]
