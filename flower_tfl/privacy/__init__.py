"""The gate: every disclosure rule, and the only place where anything is made ready to leave a site.

The rules:
    patients  who counts as a patient, and how many are behind a column
    rules     the study, the site's size, thin cells and small sums
    outliers  dominance and influence

Where they are applied:
    request   what leaves the target before the round
    reply     what leaves a source
    result    what the target may publish; `counts` sees that no table gives another's away
"""
