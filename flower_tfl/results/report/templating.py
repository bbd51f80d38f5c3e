"""The HTML templates, which escape all that they are given."""

from functools import cache

import jinja2

from flower_tfl.errors import printable


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("flower_tfl.results.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def render(template: str, **context: object) -> str:
    return _templates().get_template(template).render(context)
