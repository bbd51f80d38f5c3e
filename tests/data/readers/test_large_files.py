"""What only large sites meet: the quick reader, designs made in chunks, and the limits."""

import gzip
import zipfile

import numpy as np
import pytest
from helpers import FAMILIES, patients, study

import flower_tfl as tfl
from flower_tfl import limits, memory, scenarios
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.data.checks import data_warnings
from flower_tfl.data.inspection import load_table
from flower_tfl.data.readers import grid, plain_blocks, text_files
from flower_tfl.data.readers.decode import Decoder, Vocabulary
from flower_tfl.data.readers.read import read_raw
from flower_tfl.estimation.samples import designs
from flower_tfl.numerics import chunked as chunked_module
from flower_tfl.runtime.simulation.given_sites import gather_sites
from flower_tfl.study.site_file import Layout, Reading

FRAME = patients(0, 900).assign(patient_id=np.arange(900) % 890, remark="seen")
CLEAN = FRAME.to_csv(index=False, lineterminator="\n")


def with_line(number, change, text=CLEAN):
    lines = text.split("\n")
    lines[number] = change(lines[number]) if callable(change) else change
    return "\n".join(lines)


def with_age(cell, number=600):
    return with_line(
        number, lambda line: ",".join([*line.split(",")[:2], cell, *line.split(",")[3:]])
    )


ORDINARY = {
    "clean": CLEAN,
    "windows": "\ufeffExport of Monday\r\n\r\n" + CLEAN.replace("\n", "\r\n"),
    "quoted": FRAME.assign(remark='said "no", twice').to_csv(index=False, quoting=2),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "spaces": CLEAN.replace(",", ", "),
    "truth": FRAME.astype({"ckd": bool}).to_csv(index=False),
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "two lines in a cell": with_age("old").replace("seen", '"a\n\nb"'),
    "inch marks": CLEAN.replace("seen", "5'11\"").replace(",M,", ',"M",'),
    "row names": FRAME.to_csv(index_label=False, quoting=1),
    "write.table": FRAME.to_csv(index_label=False, quoting=2, sep=" "),
    "whole numbers and a code": FRAME.astype({"age": int})
    .assign(remark="I21.9 0x")
    .to_csv(index=False),
    "whole numbers": FRAME.astype({"age": int}).to_csv(index=False),
    "long identifiers": FRAME.assign(patient_id=FRAME.patient_id + 2**60).to_csv(index=False),
    "lettered identifiers": FRAME.assign(patient_id="P" + FRAME.patient_id.astype(str)).to_csv(
        index=False
    ),
    **{
        f"age {cell}": with_age(cell)
        for cell in (
            "",
            "NA",
            ".",
            "old",
            "inf",
            "nan",
            "-nan",
            "nan(1)",
            "NAN()",
            "1e999",
            "16/03/2019",
            "999",
            "1_0",
            "+61",
            "0x3d",
            '"6,1"',
            "#REF!",
            "2021-03-04",
        )
    },
}
ODD = {
    "empty row": with_line(500, ",,,,,,,"),
    "short row": with_line(500, "1,0,61.5"),
    "long row": with_line(500, lambda line: line + ",more"),
    "stray quote": with_line(500, lambda line: line.replace("seen", '"seen')),
    "text after a quote": with_line(500, lambda line: line.replace("seen", '"se"en')),
    "a quote after a space": with_line(500, lambda line: line.replace("seen", ' "a,b"')),
    "footnote": CLEAN + "Source: the registry,,,,,,,\n",
    "no last newline": CLEAN.rstrip(),
    "second header": with_line(500, CLEAN.partition("\n")[0]),
    "windows byte": with_line(500, lambda line: line.replace(",I", ",\udce9I")),
}


def outcome(path):
    try:
        table = load_table(study(missing="drop"), path, "north")
    except tfl.InputError as error:
        return str(error)
    return table.digest(), [note.text for note in table.notes]


@pytest.fixture
def taken(monkeypatch):
    """Makes a small file count as large, and gives the rows of each block that Arrow took."""

    def start():
        add, rows = plain_blocks._add, []

        def counting(table, *rest):
            rows.append(table.num_rows * add(table, *rest))
            return bool(rows[-1])

        monkeypatch.setattr(text_files, "LARGE", 4096)
        monkeypatch.setattr(plain_blocks, "BLOCK_BYTES", 2000)
        monkeypatch.setattr(grid, "CHUNK_CELLS", 400)
        monkeypatch.setattr(plain_blocks, "_add", counting)
        return rows

    return start


@pytest.mark.parametrize("name", [*ORDINARY, *ODD])
def test_the_quick_reader_gives_the_careful_ones_table_and_messages(name, taken, tmp_path):
    path = tmp_path / "data.csv"
    path.write_bytes((ORDINARY | ODD)[name].encode(errors="surrogateescape"))
    expected, rows = outcome(path), taken()
    assert outcome(path) == expected
    assert sum(rows) == 900 if name in ORDINARY else sum(rows) > 400
    assert isinstance(expected, str) or sum(rows) > 800  # it goes on after an odd block


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1250", "shift_jis"])
def test_it_reads_any_encoding(encoding, taken, tmp_path):
    (path := tmp_path / "data.csv").write_text(CLEAN.replace("seen", "§"), encoding)
    expected, rows = load_table(study(), FRAME, "north"), taken()
    found = load_table(study(), path, "north", Layout(read=Reading(encoding=encoding)))
    assert found.digest() == expected.digest() and sum(rows) == 900


def cells_read(path):
    try:
        raw = read_raw(path, {"n": False, "w": True}, Reading(), "")
    except tfl.InputError as error:
        return str(error)
    n, w = raw.cells["n"], raw.cells["w"]
    codes = [-1] * len(raw.lines) if n.codes is None else n.codes
    amounts = [n.values[c].strip() if c >= 0 else x for c, x in zip(codes, n.numbers, strict=True)]
    amounts = ["nan" if one == "" else str(one) for one in amounts]
    return list(raw.lines), amounts, [w.values[c].strip() for c in w.codes], raw.notes


def test_both_readers_split_random_text_alike(taken, monkeypatch, tmp_path):
    random, path, rows = np.random.default_rng(0), tmp_path / "data.csv", taken()
    odd = ['"', '""', '"a"', '"a@b"', '"a\nb"', '"\r"', 'a"', "\n", "\r", "\r\n", " ", "@", "é", ""]
    monkeypatch.setattr(plain_blocks, "BLOCK_BYTES", 40)
    monkeypatch.setattr(grid, "CHUNK_CELLS", 6)
    whole = 0
    for _ in range(1500):
        cells = [[str(row), "word", "more"] for row in range(12)]
        for _ in range(2):
            cells[random.integers(12)][random.integers(3)] = "".join(random.choice(odd, 2))
        text = "n@w@x\n" + "".join("@".join(row) + "\n" for row in cells)
        path.write_bytes(text.replace("@", random.choice([",", "\t", " "])).encode())
        monkeypatch.setattr(text_files, "LARGE", 4096)
        expected = cells_read(path)
        monkeypatch.setattr(text_files, "LARGE", 60)
        assert cells_read(path) == expected, text
        whole += not isinstance(expected, str)
    assert whole > 100 and sum(rows) > 1000


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        *[("12E3", "12000", False), ("12E3", "120E2", False), ("0x3E8", "1000", False)],
        *[("1.1", "1.10", False), ("1_000", "1000", False), ("inf", "Infinity", False)],
        *[("12E3", "12E3", True), ("01000", "1000", True), ("1000.0", "1000", True)],
        *[("nan(1)", "nan(1)", True), ("nan", "nan", False), ("+1000", "1000", True)],
    ],
)
def test_identifiers_repeat_by_their_text_in_files_of_any_size(one, other, same, taken, tmp_path):
    identifiers = [*range(400), one, *range(400, 898), other]
    FRAME.assign(patient_id=identifiers).to_csv(path := tmp_path / "data.csv", index=False)
    small, rows = outcome(path), taken()
    assert outcome(path) == small and sum(rows) == 900
    assert any("identifier is repeated in 1 row" in text for text in small[1]) == same


def test_a_missing_mark_does_not_depend_on_the_cells_beside_it():
    for beside in ("61", "6\uff11"):
        column = grid._ColumnBuilder(is_codes=False)
        column.add(["-nan", beside], ".", False)
        read = Decoder(".", Vocabulary((), ".")).amounts(column.finish(), {})
        assert np.isnan(read.values[0]) and read.values[1] == 61 and not read.strays


def test_it_reads_archives_too(taken, tmp_path):
    (tmp_path / "a.csv").write_text(text := ODD["empty row"])
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    expected, rows = outcome(tmp_path / "a.csv"), taken()
    assert outcome(tmp_path / "a.csv.gz") == outcome(tmp_path / "a.zip") == expected
    assert sum(rows) > 800


@pytest.mark.parametrize("code", [None, 999, -9, 135])
def test_the_screen_for_far_values_hides_none(code, monkeypatch):
    values = np.random.default_rng(0).normal(60, 8, 300_000).round(1)
    values[7:12] = code or 60
    found = data_warnings.far_values(values)
    assert data_warnings._is_unbroken(np.clip(values, 30, 90))
    monkeypatch.setattr(data_warnings, "SCREENED_FROM", np.inf)
    assert list(found) == list(data_warnings.far_values(values))
    assert code in (None, 135) or list(found) == [code]


@pytest.mark.parametrize(
    "name",
    [
        *("setting-3", "count", "continuous", "clustered", "censoring", "rate", "three-arms"),
        *("missing-outcome", "missing-covariates", "weighted", "separated", "lost level"),
    ],
)
def test_designs_made_in_chunks_give_the_same_reply(name, monkeypatch):
    scenario = name if name in scenarios.NAMES else "setting-1"
    draw = scenarios.generate(scenario, 0, sources=1, replicates=5)
    plan, rows = (
        tfl.Study(**draw.study.model_dump() | {"exchange": "summary"}),
        draw.sources["source01"],
    )
    rows = rows.assign(y=rows.y * rows.x3) if name == "separated" else rows
    target = draw.target.assign(x3=0) if name == "lost level" else draw.target
    home, north = gather_sites(plan, [("home", target), ("north", rows)], 0, None)
    request = ask(home, plan).request
    whole = draft_reply(north, lambda: request)
    monkeypatch.setattr(designs, "CHUNKED_CELLS", 0)
    monkeypatch.setattr(chunked_module, "CHUNK_ROWS", 200)
    chunked = draft_reply(north, lambda: request)
    assert whole.decision == chunked.decision == "answered", chunked.detail
    one, other = whole.reply.content, chunked.reply.content
    assert (one.cautions, one.guards) == (other.cautions, other.guards)
    np.testing.assert_allclose(one.augmentation.values, other.augmentation.values, atol=1e-10)
    for part in ("covariance", "jacobian", "naive_covariance"):
        np.testing.assert_allclose(*(getattr(x.summary, part) for x in (one, other)), atol=1e-9)


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet"])
def test_too_many_rows_are_refused(suffix, monkeypatch, tmp_path):
    path = tmp_path / f"data.{suffix}"
    FRAME.to_parquet(path) if suffix == "parquet" else FRAME.to_csv(path, index=False)
    monkeypatch.setattr(limits, "DATA_ROWS", 899)
    assert "over 899 rows, the limit" in outcome(path)
    monkeypatch.setattr(limits, "DATA_ROWS", 900)
    assert not isinstance(outcome(path), str)


def test_a_large_archive_is_measured_before_any_of_it_is_kept(monkeypatch, taken, tmp_path):
    path, rows = tmp_path / "data.csv.gz", taken()
    path.write_bytes(gzip.compress(CLEAN.encode()))
    monkeypatch.setattr(limits, "DATA_BYTES", 20_000)
    assert "unpacked, it passes the limit" in outcome(path) and not rows


def test_data_that_will_not_fit_get_a_message_and_advice_that_works(monkeypatch):
    assert memory.available() > 2**20
    draw = scenarios.generate("setting-1", 0, sources=1, replicates=20)
    monkeypatch.setattr(memory, "WORTH_ASKING", 0)
    monkeypatch.setattr(designs, "CHUNKED_CELLS", 5000)
    drafts = []
    for exchange in ("replicates", "summary"):
        plan = tfl.Study(**draw.study.model_dump() | {"exchange": exchange})
        home, north = gather_sites(plan, [("home", draw.target), *draw.sources.items()], 0, None)
        request = ask(home, plan).request
        with monkeypatch.context() as north_only:
            north_only.setattr(memory, "available", lambda: 8 * 25 * len(draw.sources["source01"]))
            drafts.append(draft_reply(north, lambda request=request: request))
    assert [one.decision for one in drafts] == ["declined", "answered"]
    assert "more memory" in drafts[0].detail and 'exchange = "summary"' in drafts[0].detail


@pytest.mark.parametrize("seed", range(18))
def test_awkward_sites_end_the_same_in_chunks(seed, monkeypatch):
    """Separation, a lost level, no overlap, a constant column."""
    random, family = np.random.default_rng(seed), FAMILIES[seed % 3]
    frames = [
        patients([seed, index], 200, family, index * random.choice([0.2, 2])) for index in (0, 1)
    ]
    for frame in frames:
        rare = random.random(200) < 0.08
        changes = [{"a": rare * 1}, {"y": frame.y * rare}, {"ckd": 0}, {"stage": "I"}, {}, {}]
        changes += [{"y": frame.y * frame.ckd}, {"a": frame.a * frame.ckd}, {}]
        for column, values in changes[random.integers(len(changes))].items():
            frame[column] = values
    plan = study(family=family, exchange="summary")
    home, north = gather_sites(plan, zip(("home", "north"), frames, strict=True), 0, None)
    request = ask(home, plan).request
    whole = draft_reply(north, lambda: request)
    monkeypatch.setattr(designs, "CHUNKED_CELLS", 0)
    chunked = draft_reply(north, lambda: request)
    assert (chunked.decision, chunked.detail) == (whole.decision, whole.detail)
    if whole.decision == "answered":
        assert chunked.reply.content.cautions == whole.reply.content.cautions
        sent = (one.reply.content.augmentation.values for one in (chunked, whole))
        np.testing.assert_allclose(*sent, atol=1e-8)
