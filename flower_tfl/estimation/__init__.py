"""The statistics, and nothing else. Read in this order:

site        ρ, π, g and P at one site: the paper's Steps 1 and 2, and P_m of equation (3)
structural  G and M, whose difference is Q_1: equation (1)
estimators  each estimator's right-hand side: equations (2) and (3)
selection   Step 3

The rest is not in the paper, and docs/method.md describes it:

adaptive    fed_adaptive
one_step    its stand-in for a target too small for its own fit
follow_up   W, for outcomes that are not fully seen
influence   the covariance and the Jacobian of the summary exchange
"""
