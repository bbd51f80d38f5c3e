"""The round as three plain steps, around which every route is a thin shell:

    target.prepare_target   the target's own fits, and the request: the paper's Step 1
    source.answer_request   a source's answer: Step 2
    combine.combine         selection and the estimators: Step 3

By the private pipeline, `target.ask_with_noise` makes the request and `source.answer_with_noise`
the answer. All fit with `estimation`, and let nothing out but through `privacy`.
"""
