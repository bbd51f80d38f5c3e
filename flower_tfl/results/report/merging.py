"""The lines of a study that merge a rare level with its neighbour, at every site."""

from collections.abc import Sequence

from flower_tfl.data.checks.problems import in_one_line, toml_key, toml_text
from flower_tfl.study.analysis import columns_behind
from flower_tfl.study.plan import Study


def how_to_merge(names: Sequence[str], study: Study) -> str:
    """The rest of a sentence. `names` are cells or design columns, such as `stage[IV]`."""
    text = "merge those levels with others, once for all sites, under [codes] in the study."
    examples = [
        example
        for column in columns_behind(names, study)
        if (example := _example(column, names, study))
    ]
    if not examples:
        return text
    return f"{text} For example, if they are clinically alike, put {'. And put '.join(examples)}."


def _example(column: str, names: Sequence[str], study: Study) -> str:
    levels = study.levels.get(column, ())
    rare = [one for one in levels if any(f":{column}[{one}]:" in f":{n}:" for n in names)]
    others = [one for one in levels if one not in rare]
    if not rare or len(others) < 2:
        return ""
    nearest = min(others, key=lambda one: abs(levels.index(one) - levels.index(rare[0])))
    parts = [one for one in levels if one in (nearest, *rare)]
    merged = " or ".join(parts) if len(parts) <= 3 else f"{nearest} and others"
    earlier = [code for code, level in study.codes.get(column, {}).items() if level in parts]
    codes = dict.fromkeys([*earlier, *parts], toml_text(merged))
    left = dict.fromkeys(merged if one in parts else one for one in levels)
    listed = f"{toml_key(column)} = [{', '.join(map(toml_text, left))}]"
    if len(left) > 12:
        listed = f"{toml_text(merged)} in their place"
    return f"{in_one_line(column, codes)}; and under [levels]: {listed}"
