"""All the prose: warnings, advice, the summary, the report and its figures."""
