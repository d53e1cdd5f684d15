"""The readers of tables do work in proportion to a file's size, and refuse what they cannot read with a reason."""

import contextlib

import openpyxl
import pytest

from mlcc_ray import Optimizer
from mlcc_ray.tables import find_table, read_sheets, read_table
from mlcc_ray.tables.matrix import read_matrix
from mlcc_ray.tables.numbers import is_number, parse_real


@pytest.mark.parametrize("cell", ["100", "10", "1000"])
@pytest.mark.parametrize("mark", ",. '")
def test_a_long_row_of_whole_numbers_is_not_one_number(cell, mark):
    assert not is_number(mark.join([cell] * 5000 + ["x"]))


@pytest.mark.parametrize("text", ["1,234,567.5", "12,34,567.5", "1 234 567.5", "1'234'567.5"])
def test_thousands_marks_are_read(text):
    assert parse_real(text, ".") == 1234567.5


def test_a_wide_header_is_judged_a_few_times_and_not_once_for_each_column():
    names, calls = [f"x{index}" for index in range(1000)], []

    def lacking(header):
        calls.append(present := set(header))
        return [name for name in names if name not in present]

    content = (",".join(["id", *names, "note"]) + "\n" + ",".join(["1"] * 1002)).encode()
    table = find_table(read_sheets("wide.csv", content=content)[0], list, lacking)
    assert len(table.rows) == 1 and len(calls) < 60


def test_rows_that_are_all_labelled_with_the_columns_names_are_no_header():
    content = b"best function error 1 , 5.5, 6.5\nbest function error 2 , 3.5, 4.5\n"
    with pytest.raises(ValueError, match="needs a header"):
        read_table("m.csv", ["function", "error"], content=content)
    assert read_matrix(read_sheets("m.csv", content=content)[0]) == [[5.5, 6.5], [3.5, 4.5]]


@pytest.mark.parametrize("column", ["value", "note"])
def test_a_formula_without_a_stored_value_is_refused_only_where_it_is_needed(tmp_path, column):
    book, cells = openpyxl.Workbook(), {"x0": 0.5, "value": 1.0, "note": "a"} | {column: "=A2*2"}
    book.active.append(list(cells))
    book.active.append(list(cells.values()))
    book.save(tmp_path / "known.xlsx")
    refusal = pytest.raises(ValueError, match=r"line 2: value='=A2\*2' is a formula without a stored value")
    with refusal if column == "value" else contextlib.nullcontext():
        assert Optimizer([(0, 1)], max_evals=10, known=tmp_path / "known.xlsx").result().fun == 1.0
