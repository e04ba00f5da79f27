"""Small inputs that ask for much are refused at once, and ones that only look large are read."""

import resource
import subprocess

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest

from commands import BIN, write
from direct import model_of

FORMULA = '[problem]\nkind = "formula"\nresponse = "y"\nformula = "a * x"\n'


def many_columns():
    write("k.mtx", "%%MatrixMarket matrix coordinate real general\n1 9000000000 1\n1 1 2\n")
    return '[problem]\nkind = "linear"\nmatrix = "k.mtx"\ndata = [1]', "declares 1 rows"


def many_elements():
    entries = (f"p{k} = {{ lower = 0, upper = 1, size = 1e6 }}" for k in range(300))
    return f'{FORMULA}data = "d.csv"\n[problem.parameters]\n' + "\n".join(
        entries
    ), "Lower their size"


def many_cells():
    values = '{ start = 0.1, stop = 9, count = 1e6, scale = "log" }'
    return f"[factors]\nstep_size = {values}\nstart_temperature = {values}", "ranges alone make"


def much_text():
    text = pyarrow.DictionaryArray.from_arrays(np.zeros(10**4, np.int32), ["7" * 10**6])
    table = pyarrow.table({"x": text, "y": np.ones(10**4)})
    pyarrow.parquet.write_table(
        table,
        "d.parquet",
        compression="zstd",
        store_schema=False,
        dictionary_pagesize_limit=10**7,
        write_statistics=False,
    )
    return f'{FORMULA}data = "d.parquet"\nparameters = {{ a = [0, 1] }}', "unpacks to more than"


def capped():
    resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (20, 20))


@pytest.mark.parametrize("case", [many_columns, many_elements, many_cells, much_text])
@pytest.mark.slow
def test_it_gets_one_message_within_a_cap_on_memory_and_time(case):
    study, message = case()
    command = [BIN / "lehr", "run", write("s.toml", study), "--dry-run"]
    ended = subprocess.run(command, capture_output=True, text=True, preexec_fn=capped)
    assert ended.returncode == 2
    (line,) = ended.stderr.splitlines()
    assert message in line


def test_a_formatted_cell_in_a_workbooks_last_row_is_no_content():
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [2, 4]):
        book.active.append(row)
    book.active.cell(1_048_576, 200).number_format = "0.00"
    book.save("d.xlsx")
    problem = {"kind": "formula", "data": "d.xlsx", "response": "y", "formula": "a * x"}
    assert model_of(problem | {"parameters": {"a": [0, 3]}}).cost(np.array([1.0])) == 5


@pytest.mark.slow
def test_a_long_sum_is_worked_from_left_to_right():
    formula = "a * x" + "".join(f" {'+-'[k % 2]} {k} / 2 * x" for k in range(249)) + " - (x - 1)"
    problem = {"kind": "formula", "data": {"x": [2.0], "y": [0.0]}, "response": "y"}
    model = model_of(problem | {"formula": formula, "parameters": {"a": [0, 3]}})
    assert model.residual(np.array([1.0])) == eval(formula, {"a": 1.0, "x": 2.0})
