import numpy as np
import pytest
from report_support import runs_table
from scipy import stats

import mlcc_ray
from mlcc_ray.experiments.paper.published import load_published
from mlcc_ray.experiments.reporting import statistics

LOW, HIGH = np.arange(1.0, 9.0), np.arange(1.0, 9.0) * 2 + 20


def by_algorithm(report):
    return {row["algorithm"]: row for row in report.by_algorithm.to_pylist()}


def test_the_means_of_table_3_give_the_known_ranks_and_rank_sums():
    # One run of 51 carries the whole mean, since two printed means lie under the threshold for a single error.
    sources = [
        runs_table({name: {function: [51 * mean] + [0] * 50 for function, (mean, _) in column.items()}}, suite, dim)
        for (name, suite, dim), column in load_published().items()
    ]
    rows = by_algorithm(mlcc_ray.report(sources, reference="MLCC-SI"))
    assert {name: round(row["rank"], 3) for name, row in rows.items()} == {
        "mlcc-si": 1.492,
        "ide": 2.233,
        "shade": 2.275,
    }
    assert (rows["shade"]["r_plus"], rows["shade"]["r_minus"]) == (1436.5, 393.5)


@pytest.mark.parametrize("size", [2, 5, 7, 14, 30, 51])
@pytest.mark.parametrize("levels", [4, 10**6])
def test_p_values_are_scipys_with_and_without_ties(size, levels):
    first, second = np.random.default_rng(size).integers(levels, size=(2, size)).astype(float)
    first[0] = second[0] + 1
    assert statistics.signed_rank(first, second).p == pytest.approx(stats.wilcoxon(first, second).pvalue)
    split = stats.wilcoxon(first, second, zero_method="zsplit")
    ours = statistics.signed_rank(first, second, split_zeros=True)
    assert (min(ours.plus, ours.minus), ours.p) == pytest.approx((split.statistic, split.pvalue))
    assert statistics.rank_sum(first, second[1:]).p == pytest.approx(stats.mannwhitneyu(first, second[1:]).pvalue)


def test_holm_multiplies_in_order_and_never_falls():
    assert statistics.holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])
    assert list(statistics.holm(np.array([0.7, 0.8]))) == [1, 1]


def test_friedman_agrees_with_scipy_and_with_the_tabulated_critical_difference():
    means = np.random.default_rng(0).random((14, 4))
    ranking = statistics.friedman(means)
    assert ranking.p == pytest.approx(stats.friedmanchisquare(*means.T).pvalue)
    assert ranking.critical_difference(0.05) == pytest.approx(2.569 * np.sqrt(4 * 5 / (6 * 14)), abs=1e-3)


def test_marks_describe_the_other_algorithm_and_totals_the_reference():
    errors = {"ref": {1: LOW, 2: LOW, 3: LOW, 4: HIGH}, "other": {1: HIGH, 2: HIGH, 3: LOW, 4: LOW}}
    report = mlcc_ray.report(runs_table(errors))
    lines = {line.split()[0]: line for line in str(report).splitlines() if line.strip()}
    assert [lines[f"F{function}"][-1] for function in range(1, 5)] == ["-", "-", "=", "+"]
    assert lines["F1"].split()[1] == "*4.50e+00"
    assert lines["-/=/+"].split()[1:] == ["reference", "2/1/1"]
    assert "win/tie/loss of ref" in str(report)
    assert by_algorithm(mlcc_ray.report(runs_table(errors), reference="other"))["ref"]["reference_losses"] == 2


def test_tiny_errors_are_zero_and_last_digits_decide_nothing():
    errors = {"a": {1: LOW * 1e-9, 2: [315.2441021855657] * 8}, "b": {1: [0] * 8, 2: [315.2441021855661] * 8}}
    report = mlcc_ray.report(runs_table(errors))
    assert report.by_function["mean"].to_pylist()[:2] == [0, 0]
    assert all(report.by_function["best"].to_pylist())
    assert by_algorithm(report)["b"]["ties"] == 2
    assert report.by_algorithm["rank"].to_pylist() == [1.5, 1.5]


def test_runs_are_paired_only_if_their_numbers_and_seeds_agree():
    sources = [
        runs_table({"ref": {1: LOW}, "same": {1: LOW + 0.1}, "fewer": {1: LOW[:7] + 0.1}}, seed=1),
        runs_table({"reseeded": {1: LOW + 0.1}}, seed=2),
        runs_table({"outside": {1: LOW + 0.1}}),
    ]
    report = mlcc_ray.report(sources)
    assert report.by_function["test"].to_pylist() == [None, "signed-rank", "rank-sum", "rank-sum", "rank-sum"]
    assert report.by_function["reference_outcome"].to_pylist() == [None, "win", "tie", "tie", "tie"]
    assert sum("rank-sum test" in note for note in report.notes) == 3
    assert set(mlcc_ray.report(sources, paired=False).by_function["test"].drop_null().to_pylist()) == {"rank-sum"}


def test_missing_and_uneven_runs_are_stated():
    errors = {"a": {1: LOW, 2: LOW, 3: LOW, 4: LOW}, "b": {1: HIGH, 4: HIGH[:6]}}
    report = mlcc_ray.report(runs_table(errors))
    assert "Missing: b has no runs on cec2014 D = 30 F2-F3." in report.notes
    assert "Uneven: b has 6 runs, not 8, on cec2014 D = 30 F4." in report.notes
    assert "the 2 of 4 problems that all algorithms ran" in str(report)


def test_failed_runs_count_as_worst_and_negative_errors_are_kept():
    errors = {"a": {1: [np.nan] * 8, 2: -LOW, 3: LOW * 1e300}, "b": {1: [np.inf, *LOW[1:]], 2: LOW, 3: LOW}}
    report = mlcc_ray.report(runs_table(errors))
    assert report.by_function["mean"].to_pylist() == pytest.approx([np.inf, np.inf, -4.5, 4.5, 4.5e300, 4.5])
    assert report.by_function["reference_outcome"].drop_null().to_pylist() == ["loss", "win", "loss"]
    assert any("8 runs without a finite error" in note for note in report.notes)
    assert any("below the stated optimum" in note for note in report.notes)


def test_too_few_runs_and_unequal_budgets_are_stated():
    sources = runs_table({"a": {1: LOW[:5]}}, max_evals=10), runs_table({"b": {1: HIGH[:5]}}, max_evals=20)
    notes = " ".join(mlcc_ray.report(*sources).notes)
    assert "too few" in notes
    assert "budgets differ" in notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": "shad"}, "Did you mean 'shade'"),
        ({"algorithms": ["ide"], "reference": "shade"}, "reference='shade' is not in the results"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"dims": 10}, "only for 30"),
        ({"suite": "cec2017"}, "Choose from: 'cec2014'"),
        ({"algorithms": ["shade", "ide"], "functions": 2}, "no runs of ide"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        mlcc_ray.report(runs_table({"shade": {1: LOW, 2: LOW}, "ide": {1: LOW}}), **options)
