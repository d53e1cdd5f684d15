"""Where the data files come from, and what happens when they are missing or damaged."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from mlcc_ray.problems import cec2014, cec2017, data

X = np.linspace(-50, 50, 10)
FILES = ["shift_data_29.txt", "M_29_D10.txt", "shuffle_data_29_D10.txt"]


@pytest.fixture(autouse=True)
def no_variable(monkeypatch):
    monkeypatch.delenv("MLCC_RAY_CEC_DATA", raising=False)


def copy_files(year, folder):
    folder.mkdir(parents=True, exist_ok=True)
    for name in ["shift_data_1.txt", *FILES]:
        shutil.copy(data.find_folder(year, None) / name, folder)
    return folder


@pytest.mark.parametrize("inner", ["", "input_data", "input_data_2014"])
def test_a_folder_of_the_organisers_files_serves_without_minionpy(inner, tmp_path, monkeypatch):
    expected = cec2014(29, 10)(X)
    root = tmp_path / "CEC [2014] *"
    copy_files(2014, root / inner)
    monkeypatch.setitem(sys.modules, "minionpy", None)
    assert cec2014(29, 10, data_dir=root)(X) == expected
    monkeypatch.setenv("MLCC_RAY_CEC_DATA", str(root))
    assert cec2014(29, 10)(X) == expected


def test_data_dir_comes_before_the_variable_and_that_before_minionpy(tmp_path, monkeypatch):
    folder = copy_files(2014, tmp_path / "good")
    monkeypatch.setenv("MLCC_RAY_CEC_DATA", str(tmp_path / "typo"))
    assert cec2014(29, 10, data_dir=str(folder)).name == "cec2014:29"
    with pytest.raises(FileNotFoundError, match=r"MLCC_RAY_CEC_DATA=.*typo.*no CEC2014 files"):
        cec2014(29, 10)


def test_without_any_data_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "minionpy", None)
    with pytest.raises(FileNotFoundError, match=r"CEC2017.*mlcc-ray\[cec\].*data_dir=.*MLCC_RAY_CEC_DATA"):
        cec2017(1)


def test_a_data_dir_that_is_no_folder_is_refused():
    with pytest.raises(TypeError, match="data_dir=3"):
        cec2014(1, data_dir=3)
    with pytest.raises(FileNotFoundError, match=r"data_dir=.*no CEC2014 files"):
        cec2014(1, data_dir=__file__)


@pytest.mark.parametrize(("year", "other_suite"), [(2014, cec2017), (2017, cec2014)])
def test_the_files_of_the_other_suite_are_refused(year, other_suite, tmp_path):
    with pytest.raises(ValueError, match="another suite"):
        other_suite(29, 10, data_dir=copy_files(year, tmp_path))


@pytest.mark.parametrize("name", FILES)
def test_a_missing_file_is_named(name, tmp_path):
    (copy_files(2014, tmp_path) / name).unlink()
    with pytest.raises(FileNotFoundError, match=re.escape(name) + " is missing"):
        cec2014(29, 10, data_dir=tmp_path)


DAMAGE = {
    "empty": lambda words: b"",
    "short": lambda words: b" ".join(words[:5]),
    "text": lambda words: b"<html> " + b" ".join(words),
    "binary": lambda words: b"\xff\xfe\x00\x01",
    "nan": lambda words: b" ".join([b"nan", *words[1:]]),
    "one number lost": lambda words: b" ".join(words[1:]),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_named_and_works_again_once_replaced(name, damage, tmp_path):
    path = copy_files(2014, tmp_path) / name
    path.write_bytes(DAMAGE[damage](path.read_bytes().split()))
    with pytest.raises(ValueError, match=re.escape(name) + " is damaged"):
        cec2014(29, 10, data_dir=tmp_path)
    copy_files(2014, tmp_path)
    assert cec2014(29, 10, data_dir=tmp_path)(X) == cec2014(29, 10)(X)


def test_a_shuffle_that_repeats_a_coordinate_is_refused(tmp_path):
    (copy_files(2014, tmp_path) / "shuffle_data_29_D10.txt").write_text("1 " * 100)
    with pytest.raises(ValueError, match="not a permutation of 1 to 10"):
        cec2014(29, 10, data_dir=tmp_path)


def test_a_process_reads_each_file_once(tmp_path, monkeypatch):
    copy_files(2014, tmp_path)
    read, read_bytes = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path.name) or read_bytes(path))
    cec2014(29, 10, data_dir=tmp_path)
    cec2014(29, 10, data_dir=tmp_path)
    assert sorted(read) == sorted(["shift_data_1.txt", *FILES])
