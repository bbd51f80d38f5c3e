"""The method as three plain functions, around which every route is a thin shell:

target.prepare_target   the target's own fits, and the request
source.answer_request   a source's answer
combine.combine         selection and the estimators
"""
