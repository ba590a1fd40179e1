import numpy as np
import pandas as pd
import pytest

import bayes_ic as bic
from bayes_ic._models.folds import held_out_weights, joined, with_weights
from models.validation.scores.designs import DESIGNS


def study(n, seed, design="Weibull"):
    return DESIGNS[design].generate(n, np.random.default_rng(seed), 1.0)


def weibull(side, data, **keywords):
    return bic.ProportionalHazards(f"interval(left, right) ~ {side}", data, baseline=bic.Weibull(), **keywords)


def test_leaving_out_each_centre_gives_the_scores_of_fits_by_hand():
    data = study(240, 1, "25 centres").assign(centre=np.arange(240) % 4)
    data = data.assign(left=data["true"], right=data["true"])
    losses = []
    log_scores = []
    for centre, rows in data.groupby("centre"):
        fit = weibull("x", data[data["centre"] != centre]).fit()
        losses.append(np.mean((fit.survival(rows, 4)["estimate"].to_numpy() - (rows["true"] > 4)) ** 2))
        log_scores.append(fit.score(rows, times=4)["log_score"].item())
    with pytest.warns(UserWarning, match="only 4 clusters"):
        model = weibull("x", data, cluster="centre")
    row = bic.cross_validate(model, times=4, folds=4).iloc[0]
    assert [row["brier"], row["log_score"]] == pytest.approx([np.mean(losses), np.mean(log_scores)])
    assert row["brier_upper"] - row["brier_lower"] == pytest.approx(3.182 * np.std(losses, ddof=1), rel=0.05)
    with pytest.raises(bic.DataError, match="more than the number of sets"):
        bic.cross_validate(model, times=4)


def test_the_right_model_comes_first_and_differences_have_limits():
    data = study(400, 2)
    models = {"null": weibull("1", data), "noise": weibull("noise", data), "right": weibull("x", data)}
    table = bic.cross_validate(models, times=[3, 5], seed=1)
    assert table["model"].tolist()[:2] == ["right", "right"]
    assert (table.filter(like="difference")[:2] == 0).all(axis=None)
    others = table[2:]
    assert (others["brier_difference_lower"] > 0).all()
    assert (others[["auc_difference_upper", "log_score_difference_upper"]] < 0).all(axis=None)
    assert others["auc_difference"].tolist() == pytest.approx(others["auc"] - np.tile(table["auc"][:2], 2))
    assert table.query("model == 'null'")["auc"].tolist() == pytest.approx([0.5, 0.5])
    alone = bic.cross_validate(models["right"], times=[3, 5], seed=1)
    pd.testing.assert_frame_equal(alone.drop(columns="model"), table.loc[:1, alone.columns[1:]])


def test_workers_give_the_same_numbers_and_a_formula_may_use_the_callers_names():
    import joblib

    def doubled(x):
        return 2 * x

    model = bic.ProportionalHazards("interval(left, right) ~ doubled(x)", study(150, 3), baseline=bic.Weibull())
    alone = bic.cross_validate(model, times=4, seed=1, folds=3)
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(alone, bic.cross_validate(model, times=4, seed=1, folds=3, n_jobs=2))


def test_folds_share_out_every_subject_once_and_keep_groups_whole():
    rng = np.random.default_rng(4)
    weights = rng.integers(1, 30, 40).astype(float)
    event = rng.random(40) < 0.3
    held_out = held_out_weights(weights, event, None, 5, rng)
    assert held_out.sum(axis=0) == pytest.approx(weights)
    assert max(np.ptp(held_out.sum(axis=1)), np.ptp(held_out @ event), np.ptp(held_out, axis=0).max()) <= 1
    units = joined([np.arange(40) // 2, np.array([0, 0, 0, *range(1, 38)])])
    assert units.tolist() == [0, 0, *(np.arange(38) // 2)]
    fold = held_out_weights(weights, event, units, 5, rng).argmax(axis=0)
    assert pd.Series(fold).groupby(units).nunique().max() == 1


def test_a_fold_chooses_its_own_knots():
    data = study(300, 5)
    formula = "interval(left, right) ~ bs(x, df=4)"
    kept = np.arange(300) % 3 > 0
    fold = with_weights(bic.ProportionalHazards(formula, data), 1.0 * kept)
    assert fold.fit().loglik == pytest.approx(bic.ProportionalHazards(formula, data[kept]).fit().loglik)


@pytest.mark.parametrize("term", ["bs(x, df=4)", "bs(x, knots=[0])", "cr(x, df=4)", "cc(x, df=4)", "poly(x, 3)"])
def test_the_folds_that_hold_the_extremes_of_a_covariate_are_scored(term):
    row = bic.cross_validate(weibull(term, study(200, 5)), times=4, folds=3, seed=1).iloc[0]
    assert (row["n"], row["failed"]) == (200, 0)
    assert np.isfinite(row["log_score"])


def test_counts_and_visits_are_divided_by_subject():
    counts = pd.DataFrame({"age": [1, 2, 3, 4, 1, 2, 3, 4], "x": [0] * 4 + [1] * 4, "tested": 50})
    counts["positive"] = [5, 9, 15, 19, 10, 21, 28, 36]
    model = bic.ProportionalHazards("current_status(age, positive, total=tested) ~ x", counts, baseline=bic.Weibull())
    row = bic.cross_validate(model, times=3, seed=1).iloc[0]
    assert row["n"] == 400
    assert row["log_score"] == pytest.approx(model.fit().score(times=3)["log_score"].item(), abs=0.01)
    data = study(120, 6).query("left > 0").rename_axis("id").reset_index()
    visits = pd.concat([data.assign(time=data["left"], status=0), data.assign(time=data["right"], status=1)])
    visits = visits[np.isfinite(visits["time"])]
    by_visit = bic.ProportionalHazards("visits(id, time, status) ~ x", visits, baseline=bic.Weibull())
    table = bic.cross_validate({"visits": by_visit, "intervals": weibull("x", data)}, times=5, seed=1, folds=3)
    assert table.filter(like="difference").to_numpy() == pytest.approx(0, abs=1e-6)


def test_a_failed_fold_is_reported_and_gives_no_difference():
    data = study(150, 7).assign(site=["a", "b"] * 75)
    data.loc[data.query("0 < left and right < 12").index[0], "site"] = "unusual"
    models = {"site": weibull("x + site", data), "plain": weibull("x", data)}
    with pytest.warns(bic.ConvergenceWarning, match="'site' failed in 1 of 3 folds.*'unusual'"):
        table = bic.cross_validate(models, times=4, seed=1, folds=3)
    assert table[["model", "failed", "n"]].to_numpy().tolist() == [["plain", 0, 150], ["site", 1, 100]]
    assert table.filter(like="difference").iloc[1].isna().all()


def test_causes_and_random_terms():
    data = study(200, 8, "competing risks")
    model = bic.CompetingRisks("interval(left, right, cause=cause) ~ x", data, baseline=bic.Exponential())
    table = bic.cross_validate(model, times=4, seed=1, folds=3)
    assert table["cause"].tolist() == ["1", "2"]
    assert table["brier"].tolist() == pytest.approx(model.fit().score(times=4)["brier"], abs=0.01)
    grouped = weibull("x + (1 | centre)", study(200, 9, "25 centres"))
    assert bic.cross_validate(grouped, times=4, seed=1, folds=2)[["n", "failed"]].to_numpy().tolist() == [[200, 0]]


def test_models_of_other_subjects_and_bad_arguments_are_refused():
    data = study(60, 10)
    model = weibull("x", data)
    for models, options, message in (
        ({"a": model, "b": weibull("x", data[1:])}, {}, "different subjects"),
        ([model], {}, "a model or a dict"),
        (model, {"folds": 1}, "at least 2"),
    ):
        with pytest.raises(bic.DataError, match=message):
            bic.cross_validate(models, times=4, **options)
