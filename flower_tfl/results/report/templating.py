"""Filling the templates in `templates/`: pages of HTML, and passages of prose.

A page (`.html`) escapes all that it is given. Prose (`.j2`) is plain text, which a page escapes
like any other value. Each passage is a Jinja macro, and is laid out as in Markdown or LaTeX:

- line breaks and indentation count as one space;
- a blank line starts a new paragraph;
- no space is left before punctuation that follows a tag, so a clause can have its own line.

These rules touch only a template's own text. A value, such as a study's label, is never changed
or evaluated.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial

import jinja2
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream
from markupsafe import Markup

from flower_tfl.errors import counted, printable

_PACKAGE = "flower_tfl.results.report"

# Pages


def render(template: str, **context: object) -> str:
    """A page of HTML."""
    return _page_environment().get_template(template).render(context)


@cache
def _page_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(_PACKAGE),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["one_line"] = _one_line
    return environment


def _one_line(html: Markup) -> Markup:
    """Join the lines of a caption, so that the page can be searched for any phrase of it."""
    return Markup(re.sub(r" *\n\s*", " ", html).strip())


# Prose

# Marks for a template's own layout. They are lone surrogates, which no UTF-8 text can hold.
_SPACE = "\ud800"
_PARAGRAPH = "\ud801"
_NO_SPACE = "\ud802"


class Prose:
    """The passages of one or more templates. Of two with the same name, the first file's is used.

    `prose.NAME(...)` gives a passage as one string. A file is read only when it is needed.
    """

    def __init__(self, files: Sequence[str], context: Mapping[str, object]) -> None:
        self._files = files
        self._context = context
        self._modules: dict[str, object] = {}

    def __getattr__(self, name: str) -> Callable[..., str]:
        return partial(_as_one_paragraph, self._macro(name))

    def paragraphs(self, name: str, *arguments: object) -> list[str]:
        """A passage, split at its blank lines."""
        return _laid_out(self._macro(name)(*arguments))

    def _macro(self, name: str) -> Callable[..., str]:
        for file in self._files:
            if file not in self._modules:
                template = _prose_environment().get_template(file)
                self._modules[file] = template.make_module(dict(self._context))
            macro: Callable[..., str] | None = getattr(self._modules[file], name, None)
            if macro is not None:
                return macro
        raise AttributeError(f"no passage {name!r} in {', '.join(self._files)}")


@cache
def _prose_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(_PACKAGE),
        undefined=jinja2.StrictUndefined,
        extensions=[_MarkLayout],
    )
    environment.globals.update(counted=counted, series=_series)
    environment.filters["repr"] = repr
    environment.filters["shortest"] = "{:g}".format
    environment.filters["thousands"] = "{:,}".format
    environment.filters["whole_percent"] = "{:.0%}".format
    return environment


class _MarkLayout(Extension):
    """Replaces the white space of a template's own text with marks, as the template is compiled."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        for token in stream:
            if token.type != "data":
                yield token
                continue
            text = re.sub(r"^\s*(?=[,.;:)])", _NO_SPACE, token.value)
            text = re.sub(r"\s*\n\s*\n\s*", _PARAGRAPH, text)
            text = re.sub(r"\s+", _SPACE, text)
            yield Token(token.lineno, token.type, text)


def _laid_out(marked: str) -> list[str]:
    """The paragraphs of a text that holds layout marks. Empty ones are left out."""
    marked = re.sub(f"{_SPACE}*{_NO_SPACE}", "", marked)
    paragraphs = (paragraph.strip(_SPACE) for paragraph in marked.split(_PARAGRAPH))
    return [re.sub(f"{_SPACE}+", " ", paragraph) for paragraph in paragraphs if paragraph]


def _as_one_paragraph(macro: Callable[..., str], *arguments: object) -> str:
    return " ".join(_laid_out(macro(*arguments)))


def _series(items: Iterable[str], before_last: str) -> str:
    """`a, b or c`, where `before_last` is " or ". Items that came out empty are left out."""
    texts = [text for item in items for text in _laid_out(item)]
    if len(texts) < 2:
        return "".join(texts)
    return ", ".join(texts[:-1]) + before_last + texts[-1]
