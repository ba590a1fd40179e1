import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayes_ic as bic

CLEAN = "left,right,arm\n1.5,2.25,café\n0,,plain\n3,Inf,plain\n"
WANTED = pd.DataFrame({"left": [1.5, 0, 3], "right": [2.25, np.nan, np.inf], "arm": ["café", "plain", "plain"]})


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bic.read_table(path, **options)

    return read


def assert_table(table, wanted=WANTED):
    pd.testing.assert_frame_equal(table, wanted, check_dtype=False, check_column_type=False)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n,,\n\n"),
        CLEAN.replace(",,", ",NA,"),
        CLEAN.replace(",,", ",.,"),
        "Trial export,,\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
)
def test_ordinary_variants_read_like_the_clean_file(read, content):
    assert_table(read(content))


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("day,n\n03/04/2020,1\n", "dayfirst=True", {"dayfirst": True}, pd.Timestamp("2020-04-03")),
        ("day,n\n03/04/2020,1\n", "dayfirst=False", {"dayfirst": False}, pd.Timestamp("2020-03-04")),
        ('t,n\n"1,234",1\n', "decimal=", {"decimal": "."}, 1234),
        ("t;n\n1,234;1\n", "decimal=", {"decimal": ","}, 1.234),
        ("arm,n\nлечение,1\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "лечение"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(bic.DataError, match=message):
        read(content)
    assert read(content, **option).iloc[0, 0] == value


def test_one_clear_date_settles_the_file(read):
    assert read("a,b\n03/04/2020,25/04/2020\n").iloc[0, 0] == pd.Timestamp("2020-04-03")


@pytest.mark.parametrize(
    ("content", "message"),
    [("", "empty"), ("a,b\n1,2\n1,2,3\n4,5\n", "Row 3"), ("1,2\n3,4\n", "no header"), (b"PK\x03\x04cut", "workbook")],
)
def test_broken_files(read, content, message):
    with pytest.raises(bic.DataError, match=message):
        read(content)


def test_workbooks(tmp_path):
    path = tmp_path / "data.xlsx"
    WANTED.to_excel(path, index=False, startrow=2, startcol=1)
    assert_table(bic.read_table(path))
    with pd.ExcelWriter(path) as book:
        WANTED[:2].to_excel(book, sheet_name="old", index=False)
        WANTED.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(bic.DataError, match="sheet="):
        bic.read_table(path)
    assert_table(bic.read_table(path, sheet="new"))


@pytest.mark.parametrize("suffix", ["dta", "xpt"])
def test_stata_and_sas_files(tmp_path, suffix):
    path, data = tmp_path / f"data.{suffix}", WANTED.assign(right=[2.25, np.nan, 4], arm=["a", "b", "b"])
    if suffix == "dta":
        data.to_stata(path, write_index=False)
    else:
        pytest.importorskip("pyreadstat").write_xport(data, path, file_format_version=5)
    assert_table(bic.read_table(path), data)


@pytest.fixture
def read_sheet(tmp_path):
    def read_sheet(rows, **options):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "data.xlsx")
        return bic.read_table(tmp_path / "data.xlsx", **options)

    return read_sheet


@pytest.mark.filterwarnings("error")
def test_short_rows_are_read_quietly(read, read_sheet):
    for table in (
        read_sheet([["end", "status", "notes"], [5, 1], [7, 0, "mould"], [9, 1]]),
        read("end,status,notes\n5,1\n7,0,mould\n9,1\n"),
    ):
        assert table.fillna("").to_numpy().tolist() == [[5, 1, ""], [7, 0, "mould"], [9, 1, ""]]


def test_columns_beyond_the_last_heading_are_kept(read_sheet):
    rows = [["a", "R1", 0, 1, 20], ["b", "R2", 0, 2, 14]]
    table = read_sheet([["treat", "dish", "counts"], *rows], header=1)
    assert list(table) == ["treat", "dish", "counts", "column 4", "column 5"] and table.to_numpy().tolist() == rows


def test_blocks_one_below_another_are_named(read, read_sheet):
    hours = [0, 8, 16, 24]
    rows = [["Species", "Some grass"], ["Light", "Dark"], []]
    rows += [["Hours", None, *hours], ["Germinated", "R1", 0, 1, 20, 25], [None, "R2", 0, 2, 14, 25], []]
    rows += [["Hours", None, *hours], ["Sown", "R1", 25, 25, 25, 25], [None, "R2", 25, 25, 25, 25], []]
    rows += [[None, "Hours", *hours], [None, "Mean", 0, 0.06, 0.68, 1]]
    with pytest.raises(bic.DataError, match="several tables, in blocks.*rows 4, 8, 12"):
        read_sheet(rows)
    with pytest.warns(UserWarning, match="several tables"):
        read_sheet(rows, header=4)
    with pytest.raises(bic.DataError, match="several tables.*rows 1, 5"):
        read("left,right\n1,2\n3,4\n\nmean,sd\n2,1\n")


@pytest.mark.filterwarnings("error")
def test_blank_rows_between_groups_make_no_second_table(read):
    assert len(read("arm,left,right\na,1,2\n\nb,NA,Inf\nb,1,2\n\narm,left,right\nc,1,2\n")) == 4


@pytest.mark.parametrize(
    "content",
    [
        f"```csv\n{CLEAN}```\n",
        f"Here it is, as asked, in full:\n\n```\n{CLEAN}```\n\nLeft, right, and arm.".replace("\n", "\r\n"),
        f"~~~\n{CLEAN}~~~",
        f"```csv\n{CLEAN}",
        f"{CLEAN}```",
    ],
)
def test_a_markdown_fence_is_named_and_left_out(read, content):
    with pytest.warns(UserWarning, match="Markdown code fence"):
        assert_table(read(content))


def test_several_fences_are_refused_and_one_in_a_cell_is_text(read):
    with pytest.raises(bic.DataError, match="several Markdown code fences"):
        read(f"```\n{CLEAN}```\n" * 2)
    assert len(read('time,note\n1,"see\n```\ncode\n```\nabove"\n2,none\n')) == 2


def test_a_closing_row_of_totals_is_no_subject(read):
    with pytest.warns(UserWarning, match="Row 4 .* summary of the rows above.*'Total'"):
        assert read("id,left,right\n1,1,2\n2,3,5\nTotal,4,7\n").to_numpy().tolist() == [[1, 1, 2], [2, 3, 5]]
    assert len(read("resection,left,right\ntotal,1,2\npartial,3,5\ntotal,4,7\n")) == 3


@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(
    "note", ["seen, well,\ndischarged", "seen\nwell, fed, discharged", "pale, weak, ill\nrested, fed, well\nleft"]
)
def test_a_quoted_note_may_hold_delimiters_and_line_breaks(tmp_path, note, column):
    frame = pd.DataFrame({"left": [1, 3, 5], "right": [2, 4, 6]})
    frame.insert(column, "note", ["well", note, "ill"])
    frame.to_csv(tmp_path / "notes.csv", index=False)
    table = bic.read_table(tmp_path / "notes.csv")
    assert table["right"].tolist() == [2, 4, 6]
    assert table["note"].iloc[1].split() == note.split()


@pytest.mark.parametrize(
    "rows",
    [
        '1,2,"seen\n3,4,well\n5,6,ill\n',
        '"1,2,seen\n3,4,well\n5,6,ill\n',
        '1,2,"seen\n3,4,"well"\n5,6,ill\n',
        '1,2,"seen\n3,4,well\n5,6,ill"\n',
        '1,2,"\n3,,"\n5,6,ill\n',
    ],
)
def test_a_stray_quotation_mark_may_not_swallow_rows(tmp_path, rows):
    (tmp_path / "notes.csv").write_text("left,right,note\n0,1,well\n" + rows)
    with pytest.raises(bic.DataError, match=r"row 3 of notes\.csv is not closed"):
        bic.read_table(tmp_path / "notes.csv")
