import optuna
import pytest

from mlcc_ray import Choice, Optimizer, Real

BOUNDS = {"a": (0, 1), "b": (0, 1)}
FILES = {
    "optuna.csv": "number,value,params_a,params_b,state\n0,3,0.1,0.2,COMPLETE\n1,7.5,0.3,0.4,COMPLETE\n",
    "named.csv": "number;value_yield;params_a;params_b\n0;3;0,1;0,2\n1;7,5;0,3;0,4\n",
    "cv_results.csv": "mean_fit_time,param_a,param_b,split0_test_score,mean_test_score\n1,.1,.2,9,3\n1,.3,.4,1,7.5\n",
    "spotpy.csv": "like1,para,parb,simulation_0,chain\n3,0.1,0.2,9,1.0\n7.5,0.3,0.4,8,1.0\n",
    "dakota.dat": "%eval_id interface   a     b   obj_fn \n1   NO_ID   0.1   0.2   3 \n2   NO_ID   0.3   0.4   7.5 \n",
    "described.dat": "%eval_id interface a b lift\n1 NO_ID 0.1 0.2 3\n2 NO_ID 0.3 0.4 7.5\n",
    "ax.csv": ",trial_index,arm_name,trial_status,generation_node,lift,a,b\n"
    "0,0,0_0,COMPLETED,Sobol,3,0.1,0.2\n1,1,1_0,COMPLETED,MBM,7.5,0.3,0.4\n",
}


def start(known, bounds=BOUNDS, **options):
    return Optimizer(bounds, max_evals=20, known=known, **options).result()


def written(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("case", [str, str.upper])
@pytest.mark.parametrize("name", FILES)
def test_a_tools_file_is_read_in_any_letter_case(name, case, tmp_path):
    result = start(written(tmp_path, name, case(FILES[name])), maximize=True)
    assert (result.fun, result.params, len(result.evaluations)) == (7.5, {"a": 0.3, "b": 0.4}, 2)


@pytest.mark.parametrize("as_file", [False, True])
def test_a_real_study_keeps_its_finished_and_failed_trials_and_its_conditions(as_file, tmp_path):
    def objective(trial):
        if trial.number == 0:
            raise KeyError  # It has no parameters yet.
        a = trial.suggest_float("a", 0, 1)
        b = trial.suggest_float("b", 0, 1) if trial.suggest_categorical("kind", ["one", "two"]) == "two" else 0.5
        if trial.number == 1:
            trial.report(-1.0, 0)
            raise optuna.TrialPruned
        return a + b if trial.number != 2 else {}["missing"]

    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(1))
    study.optimize(objective, n_trials=12, catch=KeyError)
    objective(study.ask())  # This one is still running.
    known = study.trials_dataframe()
    if as_file:
        known.to_csv(known := tmp_path / "trials.csv", index=False)
    bounds = {"a": (0, 1), "kind": Choice(["one", "two"]), "b": Real(0, 1, when={"kind": "two"})}
    with pytest.warns(UserWarning, match="known rows are left out"):
        result = start(known, bounds)
    assert result.fun == pytest.approx(study.best_value) and result.params == pytest.approx(study.best_params)
    assert (len(result.evaluations), result.evaluations["value"].null_count) == (10, 1)


def test_a_studys_named_values_are_the_objectives():
    known = {"params_a": [0.1, 0.3], "params_b": [0.2, 0.4], "values_mass": [1, 2], "values_cost": [4, 3]}
    assert start(known, objectives=["mass", "cost"]).front["cost"].to_pylist() == [4, 3]


@pytest.mark.parametrize(
    ("known", "named"),
    [
        ({"params_a": [0], "params_b": [0], "values_0": [1], "values_1": [2]}, "values_0, values_1"),
        ({"param_a": [0], "param_b": [0], "mean_test_f1": [1], "mean_test_auc": [2]}, "mean_test_f1, mean_test_auc"),
        ({"arm_name": ["0_0"], "a": [0], "b": [0], "lift": [1], "drag": [2]}, "lift, drag"),
    ],
)
def test_several_possible_values_are_named(known, named):
    with pytest.raises(ValueError, match=f"could be the value: {named}. Which is it"):
        start(known)


def test_a_further_parameter_is_refused_if_it_varied():
    known = {"params_a": [0.1, 0.3], "params_b": [0.2, 0.4], "value": [1, 2]}
    assert start(known | {"params_c": [5, 5]}).fun == 1
    with pytest.raises(ValueError, match="varied 'params_c'"):
        start(known | {"params_c": [5, 6]})


def test_minimising_scikit_learns_scores_warns():
    with pytest.warns(UserWarning, match="more is better"):
        start({"param_a": [0], "param_b": [0], "mean_test_score": [1]})


def test_a_plain_tables_other_columns_are_not_translated():
    result = start({"a": [0.1], "b": [0.2], "para": [0.9], "params_b": [0.8], "like1": [5], "value": [1]})
    assert (result.params, result.evaluations["para"].to_pylist()) == ({"a": 0.1, "b": 0.2}, [0.9])
