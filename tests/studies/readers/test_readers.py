import bz2
import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from lehr.studies import StudyError
from lehr.studies.readers import read_matrix, read_table, read_vector

NUMBERS = np.array([[1.5, -2], [0.001, 4.25], [5, 6]])
BODY = "1.5,-2\n0.001,4.25\n5,6\n"
CLEAN = f"x,y\n{BODY}"


def file(content, name="data.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return Path(name)


def spaced(delimiter, decimal="."):
    return CLEAN.replace(",", delimiter).replace(".", decimal)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            f"Température\n{CLEAN}".encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
        ),
        *(spaced(delimiter) for delimiter in (";", "\t", "   ", " , ", "|", ",\t")),
        *(spaced(delimiter, ",") for delimiter in (";", "\t", " ")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,\n"),
        CLEAN.strip(),
        f"Results of the run of 3 May, by the lab\n\n{CLEAN}",
        f"# y against x\n# x,y\n# metres, seconds\n{BODY}",
        f"sep=;\n{spaced(';')}",
        f" X , Y \n{BODY}",
        CLEAN.replace("0.001", "1.0D-3").replace("-2", "\u22122"),
        '"x","y"\n"1,5","-2"\n"0,001","4,25"\n"5","6"\n',
        "site,x,y\nA,1.5,-2\nB b,0.001,4.25\nC,5,6\n",
        ",x,y\n0,1.5,-2\n1,0.001,4.25\n2,5,6\n",
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        f"x,y\nm,1/s\n{BODY}",
        f"x,y\n---,---\n{BODY}End of data\n",
        f"{CLEAN}\nWritten on 3 May 2020\n",
        f"{CLEAN}Total,8.25\n",
        f'"x  y"\n{BODY}',
        "x,y,note\n1.5,-2,\n0.001,4.25,checked\n5,6,\n",
        f"x  y\n------\n{BODY.replace(',', '  ')}",
        f"x y\n{BODY.replace(',', chr(9))}",
        "Gain 1: 0,0,1\n" * 9 + spaced("\t"),
        '"x" "y"\n"2" 1.5 -2\n"5" 0.001 4.25\n"9" 5 6\n',
        '"","x","y"\n"2",1.5,-2\n"5",0.001,4.25\n"9",5,6\n',
        "id,x,y\n1,1.5,-2\n2,0.001,4.25\n4,5,6\n",
        'note,x,y\n"two\nlines",1.5,-2\na,0.001,4.25\nb,5,6\n',
        "day,x,y\n2020-01-01,1.5,-2\n2020-01-02,0.001,4.25\n2020-01-03,5,6\n",
    ],
    ids=repr,
)
def test_every_dialect_gives_the_clean_numbers(content):
    table = read_table(file(content), "y")
    np.testing.assert_array_equal(np.column_stack([table.column("x"), table.column("y")]), NUMBERS)
    np.testing.assert_array_equal(read_matrix(Path("data.csv"), "matrix"), NUMBERS)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("4.25", ""), "line 3.*missing"),
        (CLEAN.replace("4.25", "NaN"), "line 3.*NaN"),
        (CLEAN.replace("4.25", "1e999"), "line 3.*finite"),
        (CLEAN.replace("4.25", "4.25x"), "line 3.*4.25x"),
        (CLEAN.replace("0.001", "#N/A"), "line 3.*#N/A"),
        (CLEAN.replace("1.5,-2", "NA,NA"), "line 2.*NA"),
        (CLEAN.replace("1.5,-2", "<LOD,<LOD"), "line 2.*LOD"),
        (CLEAN.replace("5,6", "n.d.,n.d."), "line 4.*n.d."),
        (CLEAN.replace("0.001", "#NV"), "line 3.*#NV"),
        (CLEAN.replace("0.001", "#YOK"), "line 3.*#YOK"),
        (CLEAN.replace("0.001", "#####"), "line 3.*#####"),
        (CLEAN.replace(",4.25", ""), "line 3.*1 value"),
        (CLEAN.replace("4.25", "4.25,7"), "line 3.*3 values"),
        (CLEAN + "other,8.25\n", "line 5.*other"),
        (CLEAN + CLEAN, "line 5"),
        ("x\ty\n1,234\t2,000\n5,678\t3,000\n", "line 2.*thousands"),
        ("x;y\n1,5;2.5\n1.5;2,5\n", "line 2.*decimal mark"),
        ("x;y\n500;0,5\n1.000;1,0\n", "line [23].*(thousands|decimal mark)"),
        ("x;y\n500;0.5\n1,000;1.0\n", "line 3.*(thousands|decimal mark)"),
        ("x,y\n", "no rows"),
        ("", "no rows"),
        (bytes(range(256)), "not text"),
    ],
)
def test_what_cannot_be_read_surely_names_file_line_and_cause(content, cause):
    with pytest.raises(StudyError, match=f"data.csv.*{cause}"):
        read_matrix(file(content), "matrix")
    with pytest.raises(StudyError, match=f"data.csv.*{cause}"):
        [read_table(Path("data.csv"), "y").column(name) for name in "xy"]


@pytest.mark.parametrize(
    "content",
    [
        "1.5\n2\n3\n",
        "1.5,2,3",
        "1,5\n2\n3\n",
        "1,5;2;3\n",
        "d\n1,5\n2,0\n3,0\n",
        "a 1.5\nb 2\nc 3\n",
        ",0\n0,1.5\n1,2\n2,3\n",
    ],
)
def test_a_vector_as_a_row_or_a_column(content):
    assert read_vector(file(content), "data").tolist() == [1.5, 2, 3]


def test_an_ambiguous_comma_is_settled_by_the_length_or_refused():
    assert read_vector(file("1,5\n"), "data", 2).tolist() == [1, 5]
    with pytest.raises(StudyError, match="may separate"):
        read_vector(file("1,5\n"), "data")


@pytest.mark.parametrize("first", ["", "NA", "nan", "#N/A"])
def test_a_missing_cell_does_not_turn_delimiters_into_decimal_commas(first):
    with pytest.raises(StudyError, match="line 1"):
        read_matrix(file(f"{first},2\n3,4\n5,6\n"), "matrix")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("0,1\n1,0\n0.5,0.5\n", [[0, 1], [1, 0], [0.5, 0.5]]),
        ("name,400,500\na,1,2\nb,3,4\n", [[1, 2], [3, 4]]),
        ("c,400,500\na,1,2\n", [[400, 500], [1, 2]]),
        ("1.000;2.500\n3.125;4.000\n", [[1, 2.5], [3.125, 4]]),
        ("1,000;2,500\n3,125;4,000\n", [[1, 2.5], [3.125, 4]]),
    ],
)
def test_what_only_resembles_a_doubtful_file_is_read(content, expected):
    assert read_matrix(file(content), "matrix").tolist() == expected


@pytest.mark.parametrize("numbers", [NUMBERS, NUMBERS.T, [[1, 0.5], [0, 1.0]]])
def test_numbered_labels_are_dropped_or_refused_but_never_read(numbers):
    frame = pd.DataFrame(numbers)
    for corner in (None, "index"):
        labelled = file(frame.to_csv(index_label=corner))
        np.testing.assert_array_equal(read_matrix(labelled, "matrix"), numbers)
    with pytest.raises(StudyError, match="column numbers or data"):
        read_matrix(file(frame.to_csv(index=False)), "matrix")


def test_binary_and_sparse_formats():
    sparse, vector = scipy.sparse.csr_array(NUMBERS), np.arange(3.0)
    np.save("m.npy", NUMBERS)
    np.savez("both.npz", A=NUMBERS, b=vector)
    scipy.sparse.save_npz("sparse.npz", sparse)
    scipy.io.savemat("both.mat", {"A": sparse, "b": vector})
    scipy.io.mmwrite("m.mtx", sparse)
    file(gzip.compress(Path("m.mtx").read_bytes().replace(b"E", b"D")), "m.mtx.gz")
    for name in ("m.npy", "both.npz", "both.npz:A", "sparse.npz", "both.mat", "m.mtx", "m.mtx.gz"):
        np.testing.assert_array_equal(read_matrix(Path(name), "matrix") @ np.eye(2), NUMBERS)
    for name in ("both.npz", "both.mat"):
        np.testing.assert_array_equal(read_vector(Path(name), "data"), vector)


def test_bad_binary_files_are_refused():
    np.save("objects.npy", np.array([{}]), allow_pickle=True)
    np.save("holed.npy", [[1, np.nan]])
    np.savez("two.npz", A=NUMBERS, B=NUMBERS)
    file("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 1,5\n", "comma.mtx")
    file("nonsense", "broken.xlsx")
    causes = {
        "objects.npy": "plain numbers",
        "holed.npy": "position 1, 2",
        "two.npz": "A, B",
        "comma.mtx": "line 3",
        "broken.xlsx": "not a readable",
    }
    for name, cause in causes.items():
        with pytest.raises(StudyError, match=f"{name}.*{cause}"):
            read_matrix(Path(name), "matrix")


def test_spreadsheets():
    book = openpyxl.Workbook()
    for row in ([None, "Title"], [], [None, "x", "y"], *([None, *row] for row in NUMBERS.tolist())):
        book.active.append(row)
    book.save("one.xlsx")
    book.create_sheet("Notes").append(["words", 3])
    book.save("two.xlsx")
    for name in ("one.xlsx", "two.xlsx:Sheet"):
        np.testing.assert_array_equal(read_table(Path(name), "y").column("y"), NUMBERS[:, 1])
    with pytest.raises(StudyError, match="Sheet, Notes"):
        read_table(Path("two.xlsx"), "y")


def test_a_nist_file_reads_as_it_is(reference_data):
    path = reference_data / "nist" / "Misra1a.dat"
    np.testing.assert_array_equal(
        read_table(path, "y").column("x"), np.loadtxt(path, skiprows=60)[:, 1]
    )
