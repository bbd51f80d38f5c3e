"""A known truth on any patients: shuffle the treatment within each site, so that it does nothing.

Or then halve the treated patients' events, so that the ratio of means is a half for everybody.
No modifier is real in either.
"""

import warnings

import numpy as np

import flower_tfl as tfl


def shuffle(study, table, site_column, seed, halve=False):
    """Each site's rows by its name, with other treatments. Clusters are not kept together."""
    random = np.random.default_rng(seed)
    table = table.copy()
    names = table[site_column].astype(str)
    arms = table[study.treatment].groupby(names)
    table[study.treatment] = arms.transform(lambda own: random.permutation(own.to_numpy()))
    if halve:
        is_control = table[study.treatment].astype(str) == study.levels_of(study.treatment)[0]
        events = table[study.outcome].astype(int)
        table[study.outcome] = random.binomial(events, np.where(is_control, 1, 0.5))
    return dict(list(table.groupby(names)))


def errors(result, halved=False):
    """For each quantity whose truth is known: the estimate less the truth, and its standard error.

    A feature that estimates anything new adds it here.
    """
    study = result.study
    scale = "relative" if halved else "absolute"
    effects = result.effects()
    overall = effects[
        (effects.estimator == study.primary)
        & (effects.modifier == "overall")
        & (effects.scale == scale)
    ]
    known = {}
    for row in overall.itertuples():
        error = np.log(row.estimate / 0.5) if halved else row.estimate
        known["overall" if len(overall) == 1 else f"overall, {row.arm}"] = (error, row.std_error)

    terms = result.tidy()
    is_interaction = terms.term.str.startswith(study.treatment) & terms.term.str.contains(":")
    for row in terms[(terms.estimator == study.primary) & is_interaction].itertuples():
        known[row.term] = (row.estimate, row.std_error)
    return known


def run_study(study, sites, target, policy=None):
    sources = {name: rows for name, rows in sites.items() if name != target}
    with warnings.catch_warnings(action="ignore"):
        return tfl.simulate(study, sites[target], sources, policy=policy)


def calibration(errors_and_standard_errors):
    """The share that reject the truth at 5%; and the bias and the RMSE, over the mean SE."""
    error, standard_error = np.transpose(errors_and_standard_errors)
    rejects = np.mean(np.abs(error) > 1.96 * standard_error)
    bias = error.mean() / standard_error.mean()
    rmse = np.sqrt(np.mean(error**2)) / standard_error.mean()
    return rejects, bias, rmse
