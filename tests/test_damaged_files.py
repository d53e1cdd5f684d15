"""Any file is either read, or refused with an error of ours that names it, with work in proportion to its size."""

import json
import random
import tracemalloc

import pyarrow as pa
import pytest
from fuzzing import INFO, NAME, SAMPLES, STUDY, damaged, is_read, read_results, zipped

from mlcc_ray.cli.study import read_study
from mlcc_ray.tables import read_matrix, read_sheets, read_table


@pytest.mark.filterwarnings("ignore::FutureWarning")  # Python warns of a pattern such as "[[".
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_damaged_file_is_read_or_refused_by_its_name(tmp_path, kind):
    rng, outcomes = random.Random(1), []
    for ending, sample, reader in SAMPLES[kind]:
        path = tmp_path / f"{NAME}{ending}"
        path.write_bytes(sample)
        assert is_read(reader, path)
        for _ in range(400 // len(SAMPLES[kind])):
            path.write_bytes(damaged(sample, rng))
            outcomes.append(is_read(reader, path))
    assert 0.1 < sum(outcomes) / len(outcomes) < 0.9


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.csv", "suite,function,run,error\ncec2006,0,1,0.5", "line 2: in cec2006, function=0"),
        ("a.csv", "function,run,milestone,error\n1,1,50,2\n1,1,inf,1", "line 3: milestone is inf"),
        ("a.csv", "function,error" + ",note" * 5000 + "\n1,2" * 5000, "far shorter than its header"),
        ("a.info", "a" * 10**6 + "\nb", "lacks 'algId'"),
        ("IOHprofiler_f1.json", '"' + '\\"' * 10**6, "not a complete"),
        ("IOHprofiler_f1.json", '{"algorithm": {"name": "a"}, "function_id": inf}', "not a complete"),
        ("a.toml", "a." * 10**5 + "a = 1", "line 1, joins over 100 names"),
        ("a.toml", "a = " + "[" * 5000, "too many brackets"),
        ("a.toml", "a = " + "1" * 5000, "thousands of digits"),
        ("a.toml", STUDY.decode().replace("{1,9}", "{99999999999}"), "not a regular expression"),
        ("a.toml", STUDY.decode() + "files = '~nobody-at-all/x'", "does not exist"),
    ],
    ids=lambda text: text[:20],
)
def test_an_extreme_file_is_refused_with_its_cause(tmp_path, name, content, cause):
    (path := tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=f"(?s){name}.*{cause}"):
        (read_study if name.endswith(".toml") else read_results)(path)


@pytest.mark.parametrize("change", [{"file": 1}, {"budget": "9"}, {"starts": []}, {"columns": {"run": [1]}}])
def test_damaged_details_of_an_export_are_refused(tmp_path, change):
    columns = {name: [1] for name in ("run", "seed", "instance", "violation", "nfev", "max_evals")}
    sample = {"file": "a_1_2.txt", "algorithm": "a", "suite": "s", "dim": 2, "budget": 9, "starts": [1]}
    (tmp_path / "a_1_2.txt").write_text("0.5")

    def read(change):
        details = {"format": 1, "algorithms": ["a"], "samples": [sample | {"columns": columns} | change]}
        (tmp_path / "mlcc-ray.details").write_text(json.dumps(details))
        return read_results(tmp_path)

    assert read({})[0].algorithms == ["a"]
    with pytest.raises(ValueError, match="details is damaged"):
        read(change)


def test_a_list_in_a_data_frame_is_not_a_number():
    with pytest.raises(ValueError, match=r"line 2: error='\[1.5\]' is not a number"):
        read_results(pa.table({"function": [1], "error": [[1.5]]}))


@pytest.mark.parametrize("separator", ",;\t ")
def test_a_line_may_be_longer_than_the_longest_cell(separator):
    content = separator.join(["1.2500000000000000000000000000000"] * 5000).encode()
    assert read_matrix(read_sheets("m.txt", content=content)[0]) == [[1.25] * 5000]
    header = separator.join(f"a_rather_long_name_of_column_{place}" for place in range(5000)).encode()
    assert len(read_table("t.csv", ["a_rather_long_name_of_column_7"], content=header + b"\n" + content).header) == 5000


def test_memory_grows_with_the_number_of_function_columns_and_not_with_its_square(tmp_path):
    peaks = []
    for count in (150, 600):
        header = ",".join(f"F{function}" for function in range(1, count + 1))
        (tmp_path / "a.csv").write_text(f"run,{header}\n1" + ",0.5" * count)
        tracemalloc.start()
        try:
            assert len(read_results(tmp_path / "a.csv")[0].problems) == count
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 6 * peaks[0]


def test_a_data_file_that_a_log_names_again_holds_further_runs(tmp_path):
    settings = INFO["a.info"].partition(b"\n")[0]
    index = b"\n".join([settings, b"data/f1.dat, 1:9|1e-3", settings, b"data/f1.dat, 2:9|0.5"])
    (tmp_path / "a.zip").write_bytes(zipped(INFO | {"a.info": index}))
    (sample,) = read_results(tmp_path / "a.zip")[0].samples.values()
    assert sample.column("error") == [1e-3, 0.5]
