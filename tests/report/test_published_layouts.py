import json
import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from report_support import command, runs_table

import mlcc_ray
from mlcc_ray.experiments.reporting.formats.source import Hints
from mlcc_ray.experiments.reporting.sources import join
from mlcc_ray.tables import limits

MATRIX = np.sort(np.random.default_rng(0).uniform(1, 400, (14, 5)), axis=0)[::-1]


def samples(*sources, **hints):
    runs, _ = join(sources, Hints(**hints))
    return {(name, *problem): sample for (name, problem), sample in runs.samples.items()}


def finals(*sources, **hints):
    return {key: sample.column("error") for key, sample in samples(*sources, **hints).items()}


def text_of(matrix, separator=" "):
    return "".join(separator.join(map(repr, row)) + "\n" for row in np.asarray(matrix).tolist())


def written(file, content):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return file


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


SAVED = {
    "commas": text_of(MATRIX, ","),
    "aligned, with a tab after each row": text_of(MATRIX, " \t ").replace("\n", "\t\r\n"),
    "decimal commas": text_of(MATRIX, "\t").replace(".", ","),
    "utf-16": text_of(MATRIX, ";").encode("utf-16"),
    "a row per run": text_of(MATRIX.T),
    "title": f"Results for function 5\n\n{text_of(MATRIX)}",
    "labels": "FES,Run 1,Run 2,Run 3,Run 4,Run 5\n" + "".join(f"at,{line}\n" for line in text_of(MATRIX, ",").split()),
    "pandas": ",0,1,2,3,4\n" + "".join(f"{at},{line}\n" for at, line in enumerate(text_of(MATRIX, ",").split())),
    "evaluations first": text_of(np.column_stack([np.arange(1, 15) * 3000, MATRIX])),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_matrix_gives_the_same_runs_however_it_was_saved(tmp_path, form):
    ((key, sample),) = samples(written(tmp_path / "L_SHADE_5_30.txt", SAVED[form]), suite="CEC 2014").items()
    assert key == ("L_SHADE", "cec2014", 30, 5)
    assert sample.column("checkpoint_errors") == MATRIX.T.tolist()
    assert sample.column("checkpoint_evals")[0][::13] == [3000, 300_000]


@pytest.mark.parametrize("last", [[200_000] * 3, [200_000, 1234, 200_000]])
def test_the_last_row_of_cec2022_is_not_an_error(tmp_path, last):
    errors = np.linspace([9e9, 8e9, 7e9], [3e5, 2e5, 4e5], 16)
    (sample,) = samples(written(tmp_path / "cec2022/a_1_10.txt", text_of([*errors, last]))).values()
    assert sample.column("error") == [3e5, 2e5, 4e5]
    assert sample.column("checkpoint_evals")[0][::5] == [200, 2000, 20_000, 200_000]


@pytest.mark.parametrize(("matrix", "reason"), [([[4, 3], [2, 1], [1, 0.5]], "either way"), ([[1, 2], [3, 4]], "rise")])
def test_a_matrix_that_does_not_show_its_direction_needs_the_flag(tmp_path, matrix, reason):
    file = written(tmp_path / "a_1_2.txt", text_of(matrix))
    with pytest.raises(ValueError, match=f"{reason}.*--runs-in"):
        finals(file, suite="s")
    assert finals(file, suite="s", runs_in="columns") == {("a", "s", 2, 1): matrix[-1]}
    assert finals(file, suite="s", runs_in="rows") == {("a", "s", 2, 1): [row[-1] for row in matrix]}


def test_a_folder_and_its_zip_file_are_read_whole_and_say_what_they_pass_over(tmp_path):
    written(tmp_path / "all/a/a_1_30.txt", text_of(MATRIX.T))
    written(tmp_path / "all/a/a_2_30.txt", text_of(np.zeros((5, 14))))  # Only its neighbour shows the direction.
    written(tmp_path / "all/a/._a_2_30.txt", b"\0\5\x16\7")
    written(tmp_path / "all/readme.txt", "Our results")
    for source in (tmp_path / "all", shutil.make_archive(tmp_path / "all", "zip", tmp_path / "all")):
        report = mlcc_ray.report(source, suite="cec2017")
        assert report.by_function["runs"].to_pylist() == [5, 5]
        assert "passed over readme.txt" in "".join(report.notes)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a_1_2.txt", text_of(MATRIX), "--suite"),
        ("cec2014/a_1_2.txt", "9 8 7\n3 4\n", "line 2, has 2 cells"),
        ("cec2014/a_1_2.txt", "9,8,7\n3,,4\n", "line 2: column 2 has no number"),
        ("cec2014/a_1_2.txt", "9 8 7\n3 x 4\n", "line 2: column 2='x'"),
        ("cec2014/a_1_2.txt", "9 n/a 7 6\n3 2 4 1\n", "line 1: column 2 has no number"),
        ("cec2014/a_1_2.txt", ",9.5,7,6\n3,2,4,1\n", "line 1: column 1 has no number"),
        ("cec2014/a_1_2.txt", "#DIV/0!,9.5,7,6\n3,2,4,1\n", "line 1: column 1='#DIV/0!'"),
        ("cec2014/a_1_2.txt", "9,5\n3,25\n", "--decimal"),
        ("cec2014/a.txt", text_of(MATRIX), "named like NAME_FUNCTION_DIM"),
        ("cec2014.csv", "function,error\n1,2\n", "--dims"),
        ("cec2014_10.csv", "function,evals,error\n1,100,2\n1,200,1\n", "Add a column run"),
        ("cec2014_10.csv", "algorithm,run,F1,F2\na,1,2,3\na,2,2,3\nTotal,3,4,6\n", "line 4, is labelled 'Total'"),
        ("cec2014_10.csv", ",F1,F2\n1,2,3\n2,4,5\nMean,3,4\n", "line 4, is labelled 'Mean'"),
        ("cec2014_10.csv", "algorithm,,F1,F2\na,Avg.,2,3\na,Std. Dev.,1,1\n", "line 2, is labelled .*--means"),
        ("IOHprofiler_f1.json", '{"algorithm": {"name": "a"}, "function_id": 1, "scen', "not a complete"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0", "password"),
    ],
)
def test_an_unclear_file_is_refused_with_the_way_out(tmp_path, name, content, message):
    with pytest.raises(ValueError, match=message):
        mlcc_ray.report(written(tmp_path / name, content))


@pytest.mark.parametrize(
    "content",
    [
        "Method,func_id,D,run_id,error_val\na,3,10,1,0.5\na,3,10,2,0.25\n",
        "algorithm,function,dim,run,error,trial,f,checkpoint\na,3,10,1,0.5,x,7.5,a.npz\na,3,10,2,0.25,x,7.5,b.npz\n",
        "alg,fid,dim,instance,run,error\na,3,10,1,1,0.5\na,3,10,2,1,0.25\n",
        "funcid,dim,milestone,error\n3,10,1,9\n3,10,100,0.5\n3,10,1,8\n3,10,100,0.25\n",
        "function,run,FEs,error\n3,2,50,0.25\n3,1,10,9\n3,1,50,0.5\n3,2,10,8\n",
        "Run,F3,recombination\n1,0.5,mean\n2,0.25,best\n",
        "Run,F3\n1,0.5\n2,0.25\n",
    ],
)
def test_other_columns_give_the_same_runs(tmp_path, content):
    file = written(tmp_path / "results_a.csv", content)
    assert finals(file, suite="cec2017", dim=10) == {("a", "cec2017", 10, 3): [0.5, 0.25]}


def test_a_suite_with_fixed_dimensions_supplies_them_and_has_one_table(tmp_path):
    pytest.importorskip("pygmo")
    report = mlcc_ray.report(written(tmp_path / "a.csv", "function,run,error\n6,1,0.5\n1,1,2\n"), suite="cec2006")
    assert re.search(r"F1, D = 13 .*\nF6, D = 2 ", str(report))


def test_a_table_in_memory_may_have_other_columns_too():
    table = pa.table({"Solver": ["a"], "fid": [3], "Dimension": [10], "trial": [1], "err": [0.125]})
    assert finals(table, suite="s") == {("a", "s", 10, 3): [0.125]}


def test_a_workbook_gives_a_table_for_each_sheet_with_its_numbers_as_stored(tmp_path):
    rows = [["Final errors"], [], [None, "run", "F01", "F02"], [None, 1, 1.234, "2,5"], [None, 2, 3, None]]
    file = workbook(tmp_path / "mine.xlsx", D10=rows, D30=rows[:4], Remarks=[["None so far"]])
    assert finals(file, suite="s") == {
        ("mine", "s", 10, 1): [1.234, 3],
        ("mine", "s", 10, 2): [2.5],
        ("mine", "s", 30, 1): [1.234],
        ("mine", "s", 30, 2): [2.5],
    }


def test_a_workbook_is_refused_before_it_fills_the_memory(tmp_path, monkeypatch):
    file = workbook(tmp_path / "wide.xlsx", far=[{"XFD": 1}] * 3)
    monkeypatch.setattr(limits, "MOST_CELLS", 40_000)
    with pytest.raises(ValueError, match="over 40,000 cells"):
        mlcc_ray.report(file)
    with zipfile.ZipFile(file, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(3 * 2**20))
    monkeypatch.setattr(limits, "MOST_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacked, has 3 MiB, and the limit is 1 MiB"):
        mlcc_ray.report(file)


def test_means_need_the_flag_and_are_ranked_but_not_tested(tmp_path, capsys):
    file = written(tmp_path / "paper.csv", "algorithm,function,mean,std\nb,1,9,0.5\nb,2,8,0.25\n")
    code, _, err = command(capsys, "report", file, "--suite", "cec2014", "--dims", 30)
    assert (code, "only means" in err, "--means" in err) == (1, True, True)

    ours = runs_table({"a": {1: range(8), 2: range(8)}})
    report = mlcc_ray.report(ours, file, suite="cec2014", dims=30, means=True)
    row = report.by_function.to_pylist()[1]
    assert [row[name] for name in ("algorithm", "runs", "mean", "std", "p")] == ["b", None, 9, 0.5, None]
    assert report.by_algorithm.select(["rank", "r_plus"]).to_pydict() == {"rank": [1, 2], "r_plus": [None, 3]}
    (note,) = report.notes
    assert "b has only means" in note


def test_one_row_for_each_milestone_is_not_taken_for_a_run(tmp_path):
    file = workbook(tmp_path / "de_cec2017_10.xlsx", Sheet1=[["milestone", "F01"], [1, 9e8], [100, 25.0]])
    ((key, sample),) = samples(file).items()
    assert (key, sample.is_mean, sample.mean) == (("de", "cec2017", 10, 1), True, 25)
    assert sample.column("checkpoint_evals") == [[1000, 100_000]]


def test_the_logs_of_the_real_logger_give_the_errors_that_were_evaluated(tmp_path):
    ioh = pytest.importorskip("ioh")
    rng, seen = np.random.default_rng(0), {}
    logger = ioh.logger.Analyzer(root=str(tmp_path), folder_name="log", algorithm_name="a b", store_positions=True)
    for dim, instance in [(2, 1), (2, 7), (3, 1)]:
        problem = ioh.get_problem(8, instance, dim)
        problem.attach_logger(logger)
        errors = np.array([problem(x) for x in rng.uniform(-5, 5, (40, dim))]) - problem.optimum.y
        seen.setdefault(("a b", "bbob", dim, 8), []).append(np.minimum.accumulate(errors))
        problem.reset()
    logger.close()

    (index,) = tmp_path.glob("log/*.json")
    for source in (tmp_path, index):
        found = samples(source, suite="bbob")
        for key, curves in seen.items():
            assert np.allclose([curve.at(range(1, 41)) for curve in found[key].curves], curves, rtol=1e-9)
        assert found["a b", "bbob", 2, 8].column("instance") == [1, 7]
    index.write_text(json.dumps(json.loads(index.read_text()) | {"maximization": True}))
    with pytest.raises(ValueError, match="maximised"):
        samples(index, suite="bbob")


def test_an_older_log_takes_its_errors_from_the_data_file(tmp_path):
    index = "suite = 'bbob', funcId = 1, DIM = 2, algId = 'a, b'\n%\ndata_f1\\f.dat, 1:9|-1e-8, 4:9|2e+0\n"
    header = "% f evaluations | g evaluations | best noise-free fitness - Fopt\n"
    written(tmp_path / "f1.info", index)
    with pytest.raises(ValueError, match="needs its data file"):
        finals(tmp_path)
    written(tmp_path / "data_f1/f.dat", f"{header}1 0 +5e+00 84\n7 0 +2e-09 79\n{header}1 0 +2.25e+00 81\n")
    assert finals(tmp_path) == {("a, b", "bbob", 2, 1): [2e-9, 2.25]}
