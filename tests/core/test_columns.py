import numpy as np
import pytest

import dynopt as dy
from dynopt.core.data.columns import Columns

CLEAN = "t,y\n0,1.5\n1,-0.25\n2,\n3,1250.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [[0, 1.5], [1, -0.25], [2, np.nan], [3, 1250.125]]
FORMS = {
    "clean": CLEAN,
    "semicolons and decimal commas": SEMICOLONS,
    "tabs and decimal commas": SEMICOLONS.replace(";", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": "  t    y\n 0   1.5\n 1 -0.25\n 2  NA\n 3 1250.125",
    "numpy": "# t y\n0 1.5e0\n1 -2.5e-1\n2 nan\n3 1.250125e+03\n",
    "quoted decimal commas": '"t","y"\n"0","1,5"\n"1","-0,25"\n"2",""\n"3","1250,125"',
    "grouped": CLEAN.replace("1250.125", '"1,250.125"'),
    "grouped by points": SEMICOLONS.replace("1250", "1.250"),
    "grouped by spaces": SEMICOLONS.replace("1250", "1\N{NO-BREAK SPACE}250"),
    "byte-order mark": "\ufeff" + CLEAN,
    "utf-16": SEMICOLONS.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Température du réacteur\n" + CLEAN).encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r"),
    "title": "Run 7, 21 March 2026\n\n" + CLEAN,
    "title with numbers": "Export;2026\nOperator;Lab 3\n" + SEMICOLONS,
    "padded title": "Results;\n;\n" + SEMICOLONS,
    "hint of Excel": "sep=;\n" + SEMICOLONS,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,\n\n"),
    "letter case and units": CLEAN.replace("t,y", " T (s) , Y [mV]"),
    "a row of units": CLEAN.replace("t,y", "t,y\ns,mV"),
    "notes": "t,y,note\n0,1.5,first\n1,-0.25,\n2,,lost\n3,1250.125,\nSource: our lab",
    "index": ",t,y\n0,0,1.5\n1,1,-0.25\n2,2,\n3,3,1250.125\n",
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "header again": CLEAN.replace("2,\n", "t,y\n2,\n"),
    "comments": "# made by hand\n" + CLEAN.replace("2,\n", "# 1 is lost\n2,#N/A\n"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
}


def read(content, folder, names=("t", "y")):
    path = folder / "data.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return Columns(path, names).stacked(names)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_numbers_of_the_clean_file(form, tmp_path):
    np.testing.assert_array_equal(read(FORMS[form], tmp_path), EXPECTED)


def test_one_column_with_decimal_commas(tmp_path):
    assert read("y\n1,5\n2\n3,25\n", tmp_path, ["y"]).ravel().tolist() == [1.5, 2, 3.25]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t;y\n0;1,234\n1;2,345\n", "Line 2 has '1,234' in column y, whose comma may be"),
        ("t,y\n0,1,5\n1,2,5\n", "Line 2 has 3 cells, and not 2. With decimal commas"),
        ("t;y\n0;1,5\n1;2,5\n2;3.5\n", "Line 4 has '3.5'.*decimal mark ','"),
        ("t,y\n0,1\n1,<0.5\n2,3\n", "Line 3 has '<0.5' in column y, which is no number"),
        ("t,y\n0,1 mV\n1,2\n2,3\n", "Line 2 has '1 mV'"),
        ("t y\n0 1\n1\n2 3\n", "Line 3 has 1 cells"),
        ("0,1\n1,2\n", "no header"),
        ("t,y,Y \n0,1,2\n".replace("y", "Y"), "could each be y"),
        ("t,z\n0,1\n", "no column y"),
        ("t,y\n", "no numbers"),
        (b"PK\x03\x04\x14\x00\x00\x00\x08\x00", "not a text file"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(content, cause, tmp_path):
    with pytest.raises(dy.InputError, match=f"data.csv.*{cause}"):
        read(content, tmp_path)


def test_a_data_frame_with_missing_values():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"T": range(4), "y": pandas.array([1.5, -0.25, None, 1250.125]), "who": "abcd"})
    np.testing.assert_array_equal(Columns(frame).stacked(["t", "y"]), EXPECTED)
