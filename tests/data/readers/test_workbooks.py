"""What a sheet shows is not always what it holds."""

import zipfile

import openpyxl
import pytest
from helpers import patients, study

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table

FRAME = patients(3).assign(ward=lambda frame: frame.index % 40, unused=1)
PLAN = study(missing="drop", bootstrap={"cluster": "ward"})
CLEAN = load_table(PLAN, FRAME, "t").digest()


@pytest.fixture
def sheet():
    """The header is in row 3, from column B: age is in D, sex in E, ward in H and unused in I."""
    sheet = openpyxl.Workbook().active
    for row in [["Patients"], [], *([None, *row] for row in [list(FRAME), *FRAME.to_numpy()])]:
        sheet.append(row)
    return sheet


@pytest.fixture
def read(sheet, tmp_path):
    def read(plan=PLAN, edits=()):
        sheet.parent.save(tmp_path / "first.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "first.xlsx") as first,
            zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited,
        ):
            for name in first.namelist():
                text = first.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for old, new in edits:
                    text = text.replace(old, new)
                edited.writestr(name, text)
        return load_table(plan, tmp_path / "t.xlsx", "t")

    return read


def test_hidden_rows_are_read_and_counted(sheet, read):
    for row in (1, 2, *range(10, 50), 400):
        sheet.row_dimensions[row].hidden = True
    table = read()
    (note,) = table.notes
    assert (
        table.digest() == CLEAN and "40 rows hidden or filtered out (first at row 10)" in note.text
    )
    assert "40 rows" in note.discreet(3) and "row 10" not in note.discreet(3)


@pytest.mark.parametrize("column", "BDEH")
@pytest.mark.parametrize(
    ("content", "words"),
    [("#DIV/0!", "error '#DIV/0!'"), ("=1+1", "never calculated"), (None, "merged cells")],
)
def test_cells_that_only_look_blank_are_named(sheet, read, column, content, words):
    if content is None:
        sheet.merge_cells(f"{column}8:{column}10")
    else:
        sheet[f"{column}9"] = sheet[f"{column}10"] = content
    with pytest.raises(
        tfl.InputError, match=rf"'Sheet': column .*{words} \(2 rows, first at row 9.*$"
    ):
        read()


def test_a_formula_counts_once_it_is_calculated(sheet, read):
    sheet["D4"] = "=1+1"
    assert read(edits=[("<v/>", f"<v>{FRAME.age[0]}</v>")]).digest() == CLEAN
    with pytest.raises(tfl.InputError, match="never calculated"):
        read(edits=[("<v/>", "<v>0</v>")])
    calculated = [("<v/>", "<v>0</v>"), ('fullCalcOnLoad="1"', "")]
    assert read(edits=calculated).columns["age"][0] == 0


def test_an_error_can_be_declared_missing_as_in_csv(sheet, read):
    sheet["D9"], sheet["D10"] = "#DIV/0!", "#N/A"
    assert read(study(missing="drop", missing_values=["#DIV/0!"])).dropped == 2


def test_nothing_outside_the_studys_cells_matters(sheet, read):
    sheet["I9"], sheet["I10"], sheet["B306"] = "#REF!", "=1+1", "Source: the registry"
    for cells in ("A1:I1", "I20:I30", "B306:I307"):
        sheet.merge_cells(cells)
    assert read().digest() == CLEAN


def test_a_hidden_sheet_is_read_only_for_want_of_a_visible_one(sheet, read):
    old = sheet.parent.copy_worksheet(sheet)
    old["D4"], old.sheet_state = 1, "hidden"
    sheet.parent.move_sheet(old, -1)
    sheet.parent.active = sheet
    table = read()
    assert table.digest() == CLEAN and not table.notes
    sheet.delete_rows(1, 400)
    table = read()
    assert table.columns["age"][0] == 1 and "hidden sheet" in table.notes[0].text
