import numpy as np
import openpyxl
import pandas as pd
import pytest

import manifoldreg as mr
from manifoldreg import limits
from manifoldreg.tables.columns import numeric_column
from manifoldreg.tables.matching import align_table
from manifoldreg.tables.missing import stray_values

CLEAN = "participant_id,age,site\n007,57.5,Orléans\n010,,Köln\n011,61,Köln\n"
SEMICOLONS = CLEAN.replace(",", ";").replace("57.5", "57,5")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "people.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mr.read_participants(path, **options)

    return read


def test_a_clean_table(read):
    table = read(CLEAN)
    assert list(table.index) == ["007", "010", "011"]
    np.testing.assert_array_equal(table["age"], [57.5, np.nan, 61])
    assert list(table["site"]) == ["Orléans", "Köln", "Köln"]


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,\n")),
        *(CLEAN.replace(",,", f",{missing},") for missing in ("n/a", "N/A", " ", "NA")),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("57.5", '"57,5"'),
        CLEAN.replace("participant_id", " Participant ID"),
        CLEAN + "sub-011,61,Köln\n",
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "Our study, by site\n\n" + SEMICOLONS,
        "Subject\n" + CLEAN,
    ],
)
def test_untidy_tables_read_like_the_clean_one(read, content):
    pd.testing.assert_frame_equal(read(content), read(CLEAN))


def test_a_workbook_reads_like_the_clean_table(read, tmp_path):
    workbook = openpyxl.Workbook()
    rows = [
        ["Title"],
        [],
        ["participant_id", "age", "site"],
        [7, 57.5, "Orléans"],
        ["010", None, "Köln"],
        ["011", 61, "Köln"],
    ]
    for row in rows:
        workbook.active.append(row)
    workbook.active["A4"].number_format = "000"
    workbook.save(tmp_path / "people.xlsx")
    pd.testing.assert_frame_equal(mr.read_participants(tmp_path / "people.xlsx"), read(CLEAN))


def test_interpretations_are_noted(read):
    table = read("CCID,Age\nCC1,89+\nCC2,30\nCC2,30\n")
    assert numeric_column(table, " AGE ").tolist() == [89, 30]
    assert [("CC2" in note, "CC1" in note) for note in table.attrs["notes"]] == [
        (True, False),
        (False, True),
    ]
    assert read("id,site\n1,Łódź\n".encode("cp1250"), encoding="cp1250")["site"].iloc[0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "011,62,Köln\n", "lines 4 and 5 give different values for 011"),
        (CLEAN.replace("57.5", "57,5"), "line 2 has 4 cells"),
        (CLEAN + ",40,Köln\n", "line 5 has no identifier"),
        (CLEAN.replace("site", "AGE"), "two columns"),
        (CLEAN.replace("Orl", '"Orl'), "quote is never closed"),
        (CLEAN.replace("57.5", '"57.5'), "quote is never closed"),
        (CLEAN.replace("61", "unknown"), "not numeric: 'unknown' for 011"),
        (CLEAN.replace("57.5", '"1,234"'), "decimals or thousands"),
        (CLEAN.replace("age", "years"), "no column 'age'. Choose from: years, site"),
        ("001,57\n002,60\n", "header was expected"),
        ("", "no data"),
        (b"\xd0\xcf\x11\xe0\0\0 old Excel file, not text", "not a text or xlsx table"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("a,b\n" * (limits.TABLE_ROWS + 1), "above the limit"),
        ("a," * (limits.TABLE_COLUMNS + 1), "above the limit"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_unclear_tables_name_the_cause(read, content, message):
    with pytest.raises(mr.InputError, match=message):
        numeric_column(read(content), "age")


def test_identifiers_match_without_sub_but_not_without_zeros(read):
    aligned = align_table(read(CLEAN), ["sub-011", "SUB-007", "sub-999"])
    np.testing.assert_array_equal(aligned["age"], [61, 57.5, np.nan])
    with pytest.raises(mr.InputError, match="leading zeros"):
        align_table(read(CLEAN), ["7", "10"])


def test_the_real_table_matches_pandas(data):
    path = data / "ds004504" / "participants.tsv"
    expected = pd.read_csv(path, sep="\t", index_col=0)
    pd.testing.assert_frame_equal(
        mr.read_participants(path), expected, check_dtype=False, check_names=False
    )


@pytest.mark.parametrize("nameless", ["", '""', "Unnamed: 0"])
@pytest.mark.parametrize("numbers", [(0, 1, 2), (1, 2, 3), (7, 2, 5)])
def test_row_numbers_are_never_the_identifiers(read, tmp_path, nameless, numbers):
    table = read("{},Code,age\n{},3,30\n{},1,40\n{},2,50\n".format(nameless, *numbers))
    assert table["age"].to_dict() == {"3": 30, "1": 40, "2": 50}

    bare = "{},age\n{},30\n{},40\n{},50\n".format(nameless, *numbers)
    with pytest.raises(mr.InputError, match="row numbers, but no identifiers"):
        align_table(read(bare), ["1", "2", "3"])
    np.save(tmp_path / "X.npy", np.ones((3, 1, 1)))
    assert list(mr.load_cohort(tmp_path / "X.npy", read(bare)).participants["age"]) == [30, 40, 50]
    assert align_table(read(bare, id_column="column 1"), ["2"])["age"].notna().all()


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Subject,Demographics,,Tests,\n,age,sex,MMSE,MoCA", ["age", "sex", "MMSE", "MoCA"]),
        (",Demographics,,Tests,\nSubject,age,sex,MMSE,MoCA", ["age", "sex", "MMSE", "MoCA"]),
        ("Code,Demographics,,Tests,\n,age,sex,MMSE,MoCA", ["age", "sex", "MMSE", "MoCA"]),
        ("Subject,age,sex,MMSE,MoCA\n,years,,(points),[0-30]", ["age", "sex", "MMSE", "MoCA"]),
        (",age,sex,Tests,\nSubject,,,MMSE,MoCA", ["age", "sex", "MMSE", "MoCA"]),
        ("ID,age,,MMSE,\n,pre,post,pre,post", ["age pre", "age post", "MMSE pre", "MMSE post"]),
    ],
)
def test_a_header_in_two_rows(read, header, columns):
    table = read(f"{header}\na,30,1,28,27\nb,40,2,29,26\n")
    assert list(table.columns) == columns and table.iloc[:, 0].to_dict() == {"a": 30, "b": 40}


@pytest.mark.slow
def test_the_sheet_with_the_people_is_found(tmp_path):
    workbook, path = openpyxl.Workbook(), tmp_path / "people.xlsx"
    sheets = {
        "old": [["participant_id", "age"], ["a", 1]],
        "codebook": [["variable", "levels"], ["age", 99], ["sex", 2], ["id", 40], ["site", 3]],
        "visit 1": [["participant_id", "age"], ["a", 30]],
        "visit 2": [["participant_id", "age"], ["a", 32]],
    }
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in ("XFD1", "XFD2", "A300000"):
            sheet[cell].font = openpyxl.styles.Font(bold=True)
    workbook["old"].sheet_state = "hidden"
    workbook.save(path)
    table = mr.read_participants(path)
    assert table["age"].tolist() == [30] and "visit 2" in table.attrs["notes"][0]
    assert mr.read_participants(path, sheet="Visit 2")["age"].tolist() == [32]
    with pytest.raises(mr.InputError, match="no sheet 'visit 3'"):
        mr.read_participants(path, sheet="visit 3")


@pytest.mark.parametrize(
    ("values", "strays"),
    [
        ([*range(18, 89), 999, 999], [999]),
        ([*range(18, 89), -1, 999, 9999], [-1, 999, 9999]),
        ([*range(4, 31), -9, 99], [-9, 99]),
        ([*range(44, 80), 0], [0]),
        ([*range(20, 80), 650], [650]),
        ([*range(18, 95), 99], []),
        ([*range(-1, 10)], []),
        ([*range(20, 30), *range(70, 80)], []),
        ([0, 1] * 10, []),
    ],
)
def test_values_far_from_all_the_rest(values, strays):
    assert stray_values(np.array(values, float)) == strays
