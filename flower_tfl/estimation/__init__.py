"""The statistics. docs/method.md has the equations, in the same symbols.

Read these beside the paper, in order:

    site_fit      ρ, π, g and P, as every site fits them
    structural    G(ψ) and M(β)
    target_fit    Step 1, at the target
    source_fit    Step 2, at a source
    selection     Step 3: which sources to use
    estimators    equations (2) and (3)

A site's rows are in `samples/`, and `fits/` has the other ways to fit them. `pipelines/` takes a
fit from a source to the target, where it becomes `evidence`. `pooling/` makes fed_adaptive from
that, and `findings/` makes the effects and the warnings.
"""
