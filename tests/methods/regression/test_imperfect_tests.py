"""A test that errs, and prevalent cases: against other packages, sums written out in full, and simulated truth."""

import functools
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import bayes_ic as bic
from bayes_ic.cli import main

PH = bic.ProportionalHazards
TESTS = "visits(id, time, result) ~ treated + x"
SCREENED = "interval(left, right, at_entry=at_entry) ~ treated + x"
PLAIN = "interval(left, right) ~ treated + x"
KNOWN = bic.Assay(0.8, 0.95)
ESTIMATED = bic.Assay(None, None)
WEIBULL = bic.Weibull()
ROW = {"treated": [1], "x": [0.0]}

FOLDER = Path(__file__).parents[4] / "shared" / "data"
FILE = FOLDER / "reference_third.json"
with_references = pytest.mark.skipif(not FILE.is_file(), reason="the reference data are not beside this checkout")


def reference(key):
    entry = json.loads(FILE.read_text())[key]
    return entry, bic.read_table(FOLDER / entry["data"])


@functools.cache
def results():
    return bic.simulate.imperfect_tests(300, seed=1)


@functools.cache
def screened():
    return bic.simulate.with_prevalence(300, seed=1)


@functools.cache
def estimated_fit():
    return PH(TESTS, results(), baseline=WEIBULL, assay=ESTIMATED).fit()


@with_references
@pytest.mark.parametrize("key", ["imperfect_test/sim_a", "imperfect_test/sim_b", "imperfect_test_negpred/sim_b"])
def test_repeated_tests_match_icensmis(key):
    entry, data = reference(key)
    share = 1 - entry["extra"]["negpred"]
    fit = PH("visits(id, time, result) ~ x + z", data, baseline=bic.Steps(), assay=KNOWN, prevalent=share).fit()
    assert_allclose(fit.loglik, entry["loglik"], atol=1e-6, rtol=0)
    assert_allclose(fit.coef, list(entry["coef"].values()), atol=1e-5)
    assert_allclose(fit.se, list(entry["se"].values()), rtol=1e-4)
    curve = fit.survival({"x": [0], "z": [0]}, entry["extra"]["times"], of="incident")
    assert_allclose(curve["estimate"], entry["extra"]["baseline_survival"], atol=1e-5)


@with_references
def test_grouped_counts_match_a_glm_and_isotonic_regression():
    entry, data = reference("imperfect_current_status/hepatitis_a")
    model = functools.partial(PH, "current_status(age, positive, total=tested) ~ 1", data, assay=bic.Assay(0.98, 0.95))
    fit = model(baseline=WEIBULL).fit()
    shape, scale = fit.parameters()["estimate"]
    assert_allclose([fit.loglik, -shape * np.log(scale), shape], [entry["loglik"], *entry["coef"].values()], atol=1e-5)
    assert_allclose(fit.parameters()["se"]["shape"], entry["extra"]["own_optimum"]["se"]["shape"], rtol=1e-4)
    npmle = entry["extra"]["own_npmle"]
    steps = model(baseline=bic.Steps()).fit()
    assert_allclose(steps.loglik, npmle["loglik"], atol=1e-6, rtol=0)
    assert_allclose(1 - steps.survival(times=npmle["ages"])["estimate"], npmle["F"], atol=1e-4)


@with_references
@pytest.mark.parametrize(("name", "terms"), [("pimixture_1", "hpv16"), ("sim_a", "x + z")])
def test_prevalence_matches_pimixture(name, terms):
    entry, data = reference(f"prevalence_incidence_weibull/{name}")
    formula = f"interval(left, right, at_entry=prevalent) ~ {terms}"
    fit = bic.AcceleratedFailureTime(formula, data, prevalent=terms).fit()
    keys = [f"{'aft' if part == 'event' else 'logit'}:{term}" for part, term in fit.coef.index]
    assert_allclose(fit.loglik, entry["loglik"], atol=1e-5, rtol=0)
    assert_allclose(fit.coef, [entry["coef"][key] for key in keys], atol=1e-3)
    assert_allclose(fit.se, [entry["se"][key] for key in keys], rtol=1e-3)


def by_hand(data, effect, shape, scale, sensitivity, specificity, prevalent):
    """Each subject's probability of every gap together with its results. The first gap is before entry."""
    for _, rows in data.groupby("id"):
        times, positive = rows["time"].to_numpy(), rows["result"].to_numpy()
        edges = np.concatenate([[0], times[times > 0], [np.inf]])
        survival = np.exp(-((edges / scale) ** shape) * np.exp(effect * rows["treated"].iloc[0]))
        happened = times >= np.append(0, edges[1:])[:, None]
        chances = np.where(happened, sensitivity, 1 - specificity)
        given_gap = np.where(positive, chances, 1 - chances).prod(axis=1)
        yield np.append(prevalent, (1 - prevalent) * -np.diff(survival)) * given_gap


@functools.cache
def fit_with_entry_tests():
    """Half of the subjects are also tested at time 0."""
    data = bic.simulate.imperfect_tests(120, coef={"treated": 0.5}, prevalent=0.2, seed=2)
    firsts = data.drop_duplicates("id").query("id % 2 == 0")
    positive = np.random.default_rng(0).random(len(firsts)) < np.where(firsts["event_time"] == 0, 0.8, 0.05)
    data = pd.concat([firsts.assign(time=0.0, result=positive.astype(int)), data]).sort_values(["id", "time"])
    model = PH("visits(id, time, result) ~ treated", data, baseline=WEIBULL, assay=ESTIMATED, prevalent="1")
    return model.fit(), data


def test_everything_estimated_has_the_likelihood_and_the_errors_of_the_sum_over_gaps():
    fit, data = fit_with_entry_tests()
    sensitivity, specificity, shape, scale = fit.parameters()["estimate"]
    point = np.array([fit.coef.iloc[0], shape, scale, sensitivity, specificity, fit.coef.iloc[1]])

    def loglik(values):
        return sum(np.log(joint.sum()) for joint in by_hand(data, *values[:5], special.expit(values[5])))

    assert_allclose(fit.loglik, loglik(point), rtol=1e-9)
    errors = np.array([fit.se.iloc[0], *fit.parameters()["se"].iloc[[2, 3, 0, 1]], fit.se.iloc[1]])
    for step in np.diag(0.01 * errors):
        assert abs(loglik(point + step) - loglik(point - step)) < 1e-5
    # Along a column of the covariance, scaled by that standard error, the curvature is 1.
    solution = fit._solution
    move = 0.01 * solution.factor @ solution.factor[0] / fit.se.iloc[0]
    likelihood = solution.description.problem.likelihood
    fall = 2 * fit.loglik - sum(likelihood.evaluate(solution.theta + sign * move)[0] for sign in (1, -1))
    assert_allclose(fall, 1e-4, rtol=1e-3)


def test_imputed_times_fall_in_each_gap_with_its_probability():
    fit, data = fit_with_entry_tests()
    sensitivity, specificity, shape, scale = fit.parameters()["estimate"]
    share = fit.prevalent_fraction()["estimate"].item()
    joints = list(by_hand(data, fit.coef.iloc[0], shape, scale, sensitivity, specificity, share))
    outcomes = fit._solution.description.outcomes
    thetas = np.tile(fit._solution.theta, (400, 1))
    times = outcomes.complete(thetas, np.random.default_rng(0), np.arange(len(joints)))["event_time"]
    assert_allclose((times == 0).mean(axis=0), [joint[0] / joint.sum() for joint in joints], atol=0.1)
    last = data.groupby("id")["time"].max().to_numpy()
    assert_allclose((times > last).mean(axis=0), [joint[-1] / joint.sum() for joint in joints], atol=0.1)


@pytest.mark.parametrize(
    ("model", "baseline"),
    [(PH, bic.Spline()), (PH, bic.Steps()), (bic.ProportionalOdds, bic.Steps()), (bic.AcceleratedFailureTime, WEIBULL)],
)
def test_a_perfect_test_and_no_prevalence_give_the_plain_fit(model, baseline):
    tests = bic.simulate.imperfect_tests(150, sensitivity=1, specificity=1, seed=3)
    intervals = bic.simulate.with_prevalence(150, prevalent=(-50, 0), seed=3)
    for plain, other in (
        (model(TESTS, tests, baseline=baseline), model(TESTS, tests, baseline=baseline, assay=bic.Assay(1, 1))),
        (model(PLAIN, intervals, baseline=baseline), model(SCREENED, intervals, baseline=baseline, prevalent=0)),
    ):
        wanted, found = plain.fit(), other.fit()
        assert_allclose(found.loglik, wanted.loglik, rtol=1e-9)
        pd.testing.assert_frame_equal(found.summary(), wanted.summary(), rtol=1e-4)
        pd.testing.assert_frame_equal(found.survival(ROW, [0.5, 1]), wanted.survival(ROW, [0.5, 1]), atol=1e-4)


def test_no_prevalence_goes_with_whole_groups_as_the_plain_fit_does():
    rng = np.random.default_rng(1)
    pair = np.repeat(np.arange(150), 2)
    entry = rng.uniform(0, 1, 150)[pair]
    wait = rng.exponential(np.exp(rng.normal(0, 1, 150))[pair])
    left = entry + np.floor(4 * wait) / 4
    twins = {"pair": pair, "entry": entry, "left": left, "right": left + 0.25}
    model = functools.partial(
        PH, "interval(left, right) ~ (1 | pair)", twins, entry="entry", baseline=bic.Exponential()
    )
    wanted = model(recruited="groups").fit()
    for recruited in (None, "groups"):
        assert_allclose(model(prevalent=0, recruited=recruited).fit().loglik, wanted.loglik, rtol=1e-7)
    with pytest.raises(bic.DataError, match="such subjects are in the data"):
        model(prevalent=0.1, recruited="groups")


@pytest.mark.parametrize("baseline", [WEIBULL, bic.Steps()])
def test_a_test_that_never_errs_is_estimated_as_perfect(baseline):
    tests = bic.simulate.imperfect_tests(100, sensitivity=1, specificity=1, jitter=0, seed=3)
    fit = PH(TESTS, tests, baseline=baseline, assay=ESTIMATED).fit()
    plain = PH(TESTS, tests, baseline=baseline).fit()
    assert fit.converged
    pd.testing.assert_frame_equal(fit.summary(), plain.summary(), rtol=1e-3)
    accuracy = fit.parameters().iloc[:2]
    assert (accuracy[["estimate", "upper"]] == 1).all(axis=None) and accuracy["lower"].between(0.9, 0.999).all()


def test_no_prevalent_case_among_the_examined_gives_the_exact_binomial_limit():
    data = bic.simulate.with_prevalence(60, prevalent=(-50, 0), examined=1, seed=1)
    fit = PH(SCREENED, data, baseline=WEIBULL, prevalent="1").fit()
    assert fit.converged and fit.coef["prevalent", "Intercept"] == -np.inf
    assert_allclose(fit.prevalent_fraction().iloc[0], [0, 0, 1 - 0.025 ** (1 / 60)], atol=2e-4)


def test_curves_count_the_prevalent_cases_unless_told_otherwise():
    fit = PH(SCREENED, screened(), baseline=WEIBULL, prevalent="treated").fit()
    share = fit.prevalent_fraction({"treated": [1]})["estimate"].item()
    assert_allclose(share, special.expit(fit.coef["prevalent"].sum()))
    incident = fit.survival(ROW, [0, 0.5, 1], of="incident")["estimate"]
    assert_allclose(fit.survival(ROW, [0, 0.5, 1])["estimate"], (1 - share) * incident)
    assert_allclose(fit.survival(ROW, [1], start=0.5)["estimate"], incident[2] / incident[1])
    assert fit.quantile(ROW, q=share / 2)["estimate"].item() == 0
    means = [fit.rmst(ROW, horizon=1, of=of)["estimate"].item() for of in (None, "incident")]
    assert_allclose(means[0], (1 - share) * means[1])
    others = 1 - fit.prevalent_fraction(screened())["estimate"]
    each = fit.survival(screened(), [1], of="incident")["estimate"]
    assert_allclose(fit.survival(times=[1], of="incident")["estimate"], np.average(each, weights=others))


def test_every_response_can_say_who_was_prevalent():
    data = bic.simulate.with_prevalence(150, seed=4).rename_axis("id").reset_index()
    visits = [
        data.assign(time=0.0, result=data["at_entry"]),
        data.assign(time=data["left"], result=0).query("left > 0"),
        data.assign(time=data["right"], result=1).query("0 < right < inf"),
    ]
    options = {"baseline": WEIBULL, "prevalent": "1"}
    wanted = PH(SCREENED, data, **options).fit().loglik
    assert_allclose(PH(TESTS, pd.concat(visits), **options).fit().loglik, wanted)
    assert_allclose(PH(TESTS, pd.concat(visits), assay=bic.Assay(1, 1), **options).fit().loglik, wanted)
    emptied = data.assign(left=data["left"].mask(data["at_entry"] == 1), right=data["right"].replace(0, np.nan))
    assert_allclose(PH(SCREENED, emptied, **options).fit().loglik, wanted)
    exact = PH("censored(event_time, event_time >= 0) ~ treated", data, **options).fit()
    assert_allclose(exact.prevalent_fraction()["estimate"], (data["event_time"] == 0).mean())


def test_weights_and_strata_are_copies_and_separate_fits():
    data = results().assign(count=lambda rows: 1 + rows["id"] % 2)
    copies = pd.concat([data, data.query("count == 2").assign(id=lambda rows: -rows["id"])])
    model = functools.partial(PH, baseline=WEIBULL, assay=KNOWN, prevalent=0.02)
    pd.testing.assert_frame_equal(
        model(TESTS, data, weights="count").fit().summary(), model(TESTS, copies).fit().summary()
    )
    empty = "visits(id, time, result) ~ 1"
    apart = sum(model(empty, rows).fit().loglik for _, rows in data.groupby("treated"))
    assert_allclose(model(empty, data, strata="treated").fit().loglik, apart)


def test_a_long_series_of_results_does_not_underflow():
    data = bic.simulate.imperfect_tests(12, sensitivity=0.7, specificity=0.7, visits=2000, spacing=0.001, seed=1)
    fit = PH("visits(id, time, result) ~ 1", data, baseline=bic.Exponential(), assay=bic.Assay(0.7, 0.7)).fit()
    ends = data.groupby("id").agg(time=("time", "max"), event=("event_time", "first"))
    rate = (ends["event"] < ends["time"]).sum() / ends.min(axis=1).sum()
    assert fit.loglik / fit.n < -745
    assert_allclose(fit.parameters()["estimate"], rate, rtol=0.03)


def test_the_band_allows_a_lag_that_false_positives_hide():
    data = bic.simulate.imperfect_tests(300, shape=8, seed=1)
    assert PH(TESTS, data, assay=KNOWN).fit().survival(ROW, [0.3])["upper"].item() == 1


def test_checks_of_the_results_pass_a_right_accuracy_and_find_a_wrong_one():
    fit = estimated_fit()
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.05
    assert stats.kstest(fit.residuals(seed=0), "norm").pvalue > 0.01
    idata = fit.posterior_predictive(seed=0)
    totals = idata.posterior_predictive["positives"].sum("subject")
    assert totals.quantile(0.025) < idata.observed_data["positives"].sum() < totals.quantile(0.975)
    wrong = PH(TESTS, results(), baseline=WEIBULL, assay=bic.Assay(0.98, 0.99)).fit()
    assert wrong.ppc(seed=0)["p_value"]["next result: shape"] < 0.01
    assert fit.plot_ppc().lines


def test_a_sharp_prior_acts_as_its_number_and_is_saved(tmp_path):
    assay = bic.Assay(bic.Prior("Beta", alpha=8e4, beta=2e4), bic.Prior("Uniform", lower=0.949, upper=0.951))
    once = results().drop_duplicates("id", keep="last").assign(age=lambda rows: rows["time"])
    model = functools.partial(PH, "current_status(age, result) ~ treated", once, baseline=bic.Exponential())
    fit = model(assay=assay).fit()
    assert_allclose(fit.coef, model(assay=KNOWN).fit().coef, atol=0.01)
    assert_allclose(fit.parameters()["se"]["sensitivity"], stats.beta(8e4, 2e4).std(), rtol=0.01)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bic.load(tmp_path / "fit.nc").parameters(), fit.parameters())


def test_sampling_agrees_with_the_mode():
    mode = fit_with_entry_tests()[0].model.fit(priors="weak")
    post = mode.model.sample(500, tune=250, chains=4, seed=1, progressbar=False)
    assert (np.abs(post.coef - mode.coef) < 0.4 * mode.se).all()
    assert (np.abs(post.parameters() - mode.parameters())["estimate"] < 0.5 * mode.parameters()["se"]).all()


def test_the_pymc_model_has_the_same_likelihood():
    assay = bic.Assay(bic.Prior("Beta", alpha=8, beta=2), None)
    model = PH("visits(id, time, result) ~ 1", results(), baseline=bic.Exponential(), assay=assay, prevalent=0.1)
    graph = model.pymc_model
    assert [each.name for each in graph.free_RVs] == ["sensitivity", "specificity_log_odds", "baseline_level"]
    logp = pytensor.function(graph.value_vars, graph.observedlogp, mode=pytensor.compile.Mode("py", None))
    joints = by_hand(results(), 0, 1, 1, special.expit(1.5), special.expit(3), 0.1)
    assert_allclose(logp(1.5, 3.0, 0.0), sum(np.log(joint.sum()) for joint in joints))


def test_the_command_line_takes_both_options(tmp_path, capsys):
    results().to_csv(path := tmp_path / "tests.csv", index=False)
    command = ["fit", str(path), TESTS, "--baseline", "weibull", "--json", "--sensitivity", "0.8"]
    assert main([*command, "--specificity", "estimate", "--prevalent", "0.02"]) == 0
    wanted = PH(TESTS, results(), baseline=WEIBULL, assay=bic.Assay(0.8, None), prevalent=0.02).fit()
    found = json.loads(capsys.readouterr().out)
    assert_allclose(found["loglik"], wanted.loglik)
    assert "specificity" in found["parameters"]
    assert main(command) == 2


def contradicting(**cells):
    data = screened().copy()
    data.loc[7, list(cells)] = list(cells.values())
    return PH(SCREENED, data, prevalent="1")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: bic.Assay(0.2, 0.05), "sum to 1 or less"),
        (lambda: bic.Assay(80, 95), "For 80%, write 0.8"),
        (lambda: bic.Assay("high", 0.9), "takes a probability"),
        (lambda: bic.Assay(bic.Prior("Normal", mu=80, sigma=5), 0.9), "not of a percentage"),
        (lambda: PH(TESTS, results(), assay=(0.8, 0.95)), "takes an Assay"),
        (lambda: PH(TESTS, results(), assay=bic.Assay(1, 1)), "'result' are impossible for subject"),
        (lambda: PH(TESTS, fit_with_entry_tests()[1].assign(x=lambda d: d["id"]), assay=bic.Assay(0.8, 1)), "at entry"),
        (lambda: PH("current_status(time, result) ~ x", results(), assay=bic.Assay(0.8, None)), "one test for each"),
        (lambda: PH(TESTS, results().drop_duplicates("id"), assay=ESTIMATED), "one test for each"),
        (lambda: bic.AcceleratedFailureTime(PLAIN, screened(), cure="x + (1 | dish)"), r"in 'x \+ .*Move it to the"),
        (lambda: bic.AdditiveHazards(PLAIN, screened(), prevalent="(1 | dish)"), r"a keyword\. Allow for the groups"),
        (lambda: PH(PLAIN, screened(), assay=KNOWN), "needs every test's result"),
        (lambda: PH(TESTS, results(), assay=KNOWN, baseline=bic.Steps("minimal")), "no interval is known"),
        (lambda: PH(TESTS, results(), assay=KNOWN, baseline=bic.Steps(), prevalent="1"), "Nobody was examined"),
        (lambda: PH(SCREENED, screened(), prevalent=4), "For 4%, write 0.04"),
        (lambda: PH(SCREENED, screened(), prevalent=1), "write '1' in quotes"),
        (lambda: PH(SCREENED, screened(), prevalent=0), "found at entry"),
        (lambda: PH(SCREENED, screened()), "needs prevalent="),
        (lambda: bic.npmle(SCREENED, screened()), "needs prevalent="),
        (lambda: PH(PLAIN, screened(), prevalent="1"), "add at_entry="),
        (lambda: contradicting(at_entry=1, left=0.3, right=0.6), "go beyond entry in row 7"),
        (lambda: contradicting(at_entry=0, left=0, right=0), "at or before entry, in row 7"),
        (lambda: estimated_fit().plot(npmle=True), "do not allow for assay="),
        (lambda: estimated_fit().prevalent_fraction(), "no prevalent cases"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(build, message):
    with pytest.raises(bic.DataError, match=message):
        build()


def test_many_reversals_without_an_assay_give_a_note_that_names_it():
    with pytest.warns(UserWarning, match="goes back from 1 to 0 .* assay="):
        fit = PH(TESTS, results(), baseline=WEIBULL).fit()
    assert "assay=" in repr(fit)


def test_what_the_data_do_not_identify_is_named():
    data = results()
    until_positive = data[data.groupby("id")["result"].cumsum() == data["result"]]
    with pytest.warns(UserWarning, match="do not identify the sensitivity"):
        PH(TESTS, until_positive, baseline=WEIBULL, assay=bic.Assay(None, 0.95)).fit()
    with pytest.warns(UserWarning, match="Nobody was examined at entry"):
        PH(TESTS, data, baseline=WEIBULL, assay=KNOWN, prevalent="1").fit(priors="weak")
    enrolled = pd.concat([data.drop_duplicates("id").assign(time=0, result=0), data])
    with pytest.warns(UserWarning, match="results at entry are negative"):
        PH(TESTS, enrolled, baseline=WEIBULL, assay=ESTIMATED).fit()


def verdict(data, baseline, assay=ESTIMATED, **options):
    """Whether the fit converged, and its warnings that an accuracy is not identified."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = PH("visits(id, time, result) ~ 1", data, baseline=baseline, assay=assay).fit(**options)
    return fit.converged, " ".join(str(each.message) for each in said if "do not identify" in str(each.message))


@pytest.mark.parametrize("baseline", [bic.Exponential(), WEIBULL, bic.Spline(), bic.Steps()], ids=repr)
def test_the_verdict_on_an_accuracy_follows_the_data(baseline):
    for seed in range(6):
        study = functools.partial(bic.simulate.imperfect_tests, 100, jitter=0, seed=seed)
        converged, message = verdict(study(scale=1e4), baseline)
        assert not converged and "identify the sensitivity," in message
        assert verdict(study(), baseline)[1] == ""


def test_the_verdict_holds_with_every_event_early_with_a_known_specificity_and_under_weak_priors():
    for seed in range(3):
        converged, message = verdict(bic.simulate.imperfect_tests(100, scale=1e-4, seed=seed), bic.Exponential())
        assert not converged and "the specificity," in message
        data = bic.simulate.imperfect_tests(100, scale=1e4, seed=seed)
        assert "the sensitivity," in verdict(data, WEIBULL, bic.Assay(None, 0.95))[1]
        assert "the sensitivity," in verdict(data, WEIBULL, priors="weak")[1]
