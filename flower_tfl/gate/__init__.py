"""The gate: every disclosure rule, and the only place where anything is made ready to leave a site.

rules    what a policy forbids, as checks on a site's rows
request  what leaves the target before the round
reply    what leaves a source
result   what the target may publish
"""
