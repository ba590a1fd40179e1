"""Uncertain origins and right truncation against SciPy's quadrature."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayes_ic as bic

AFT, WINDOW = bic.AcceleratedFailureTime, "interval(left, right, origin=(first, last)) ~ 1"


@functools.cache
def outbreak():
    return bic.simulate.outbreak(150, window=6, seed=1)


def by_quadrature(law, data):
    def mean(function, row, time):
        if row.first == row.last or np.isinf(time):
            return function(time - row.first)
        end = max(min(row.last, time), row.first)
        return integrate.quad(lambda origin: function(time - origin), row.first, end, epsabs=1e-12)[0] / (
            row.last - row.first
        )

    return sum(
        np.log(
            mean(law.pdf, row, row.left)
            if row.left == row.right
            else mean(law.cdf, row, row.right) - mean(law.cdf, row, row.left)
        )
        - np.log(mean(law.cdf, row, row.cutoff))
        for row in data.itertuples()
    )


@pytest.mark.parametrize("sdlog", [0.15, 0.5, 1.8])
def test_every_kind_of_row_matches_quadrature(sdlog):
    data = bic.simulate.outbreak(40, sdlog=sdlog, meanlog=0.7, growth=0.03, window=8, seed=2)
    data.loc[:5, "last"] = data["first"]
    data.loc[3:9, "left"] = data["right"]
    data.loc[10:14, ["right", "cutoff"]] = np.inf
    data.loc[14:17, "left"] = data["first"] - 2
    fit = AFT(WINDOW, data, cutoff="cutoff").fit()
    shape, scale = fit.parameters()["estimate"]
    assert fit.converged
    assert_allclose(fit.loglik, by_quadrature(stats.weibull_min(shape, scale=scale), data), atol=1e-4)


def test_overlapping_windows_fit_as_numbers_and_as_dates(tmp_path):
    data = pd.DataFrame(
        {
            "first": [0, 0, 2, 1, 0, 4],
            "last": [3, 10, 3, 6, 1, 9],
            "left": [6, 8, 7, 12, 3, 9],
            "right": [7, 9, 8, 13, 4, 10],
        }
    )
    fit = AFT(WINDOW, data).fit()
    shape, scale = fit.parameters()["estimate"]
    assert fit.converged
    assert_allclose(
        fit.loglik, by_quadrature(stats.weibull_min(shape, scale=scale), data.assign(cutoff=np.inf)), atol=1e-5
    )
    dated = AFT(WINDOW, data.map(lambda day: pd.Timestamp("2020-02-25") + pd.Timedelta(days=day))).fit()
    dated.save(tmp_path / "fit.nc")
    assert_allclose(bic.load(tmp_path / "fit.nc").parameters(), fit.parameters())


def test_a_window_of_no_width_gives_the_plain_fit():
    data = bic.simulate.interval_censored(100, seed=1)
    moved = data.assign(first=3.0, last=3.0, left=data["left"] + 3, right=data["right"] + 3)
    fits = (
        bic.ProportionalHazards(WINDOW + " + x", moved).fit(),
        bic.ProportionalHazards("interval(left, right) ~ x", data).fit(),
    )
    assert_allclose(fits[0].summary(), fits[1].summary(), atol=1e-7)


def test_a_delays_summary_is_that_of_its_distribution():
    fit = AFT(WINDOW, outbreak(), baseline=bic.LogNormal(), cutoff="cutoff").fit()
    meanlog, sdlog = fit.parameters()["estimate"]
    law, table = stats.lognorm(sdlog, scale=np.exp(meanlog)), fit.time_summary().set_index("statistic")
    assert_allclose(table["estimate"], [law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])], rtol=1e-6)
    assert table.loc["50%", "lower"] < np.exp(1.6) < table.loc["50%", "upper"]


def test_draws_respect_the_window_and_the_cutoff():
    data = outbreak()
    fit = AFT(WINDOW, data, baseline=bic.LogNormal(), cutoff="cutoff").fit()
    completed = fit.impute(20, seed=0)["event_time"].to_numpy().reshape(20, -1)
    assert (
        (completed >= (data["left"] - data["last"]).to_numpy())
        & (completed <= (data["right"] - data["first"]).to_numpy())
    ).all()
    replicated = fit.ppc_data(seed=0)["posterior_predictive"]["event_time"].to_numpy()
    assert (replicated <= (data["cutoff"] - data["first"]).to_numpy()).all()
    assert_allclose([completed.mean(), replicated.mean()], data["delay"].mean(), atol=0.25)
    assert fit.ppc(seed=0)["p_value"]["overall"] > 0.02 and stats.kstest(fit.residuals(seed=0), "norm").pvalue > 0.02
    assert fit.plot_ppc().lines


def test_without_a_finite_maximum_priors_are_suggested():
    cutoff = np.linspace(1, 8, 60)
    data = pd.DataFrame(
        {"t": cutoff * np.random.default_rng(0).random(60) ** (1 / cutoff), "seen": 1, "cutoff": cutoff}
    )
    with pytest.warns(bic.ConvergenceWarning, match="no finite maximum.*priors="):
        assert not AFT("censored(t, seen) ~ 1", data, cutoff="cutoff").fit().converged


def test_the_npmle_is_lynden_bells():
    data = outbreak().assign(
        t=lambda own: own["delay"].round(1), limit=lambda own: own["cutoff"] - own["first"], seen=1
    )
    times = np.unique(data["t"])
    factors = [1 - (data["t"] == time).sum() / ((data["t"] <= time) & (data["limit"] >= time)).sum() for time in times]
    found = bic.npmle("censored(t, seen) ~ 1", data, cutoff="limit").survival(times, bootstrap=0)
    assert_allclose(1 - found["estimate"], np.append(np.cumprod(factors[::-1])[::-1][1:], 1), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"left": -3, "right": -2}, "before its origin's window.* in row 1.*one calendar"),
        ({"cutoff": 1}, "after its cutoff 'cutoff' in row 1.*lower a right bound"),
        ({"last": -1}, r"reversed.* in row 1.*origin=\(first, last\)"),
        ({"cutoff": np.nan}, "missing in row 1"),
    ],
)
def test_bad_rows_are_named(change, message):
    data = outbreak().copy()
    data.loc[1, list(change)] = list(change.values())
    with pytest.raises(bic.DataError, match=message):
        AFT(WINDOW, data, cutoff="cutoff")


def dated(stretch=1):
    days = outbreak()[["first", "last", "left", "right"]] * stretch
    return days.apply(pd.to_datetime, unit="D", origin="2024-03-01")


@pytest.mark.parametrize(("columns", "years"), [(["first"], -1), (["first", "last"], -10), (["left", "right"], 1)])
def test_a_date_with_the_wrong_year_is_named(columns, years):
    data = dated()
    data.loc[7, columns] += pd.DateOffset(years=years)
    with pytest.warns(UserWarning, match="after 'first' in row 7, .*Check the year"):
        assert AFT(WINDOW, data).fit().n == len(data)


@pytest.mark.parametrize("stretch", [1, 30, 365])
def test_long_delays_among_their_like_are_not_suspected(stretch, recwarn):
    AFT(WINDOW, dated(stretch))
    assert not [own for own in recwarn if "Check the year" in str(own.message)]


def test_dates_among_numbers_and_models_without_windows_are_refused():
    with pytest.raises(bic.DataError, match=r"only one holds dates, in rows 0.*Make both dates"):
        AFT(WINDOW, outbreak().assign(last=pd.Timestamp("2020-01-01")))
    with pytest.raises(bic.DataError, match="needs a known origin"):
        bic.npmle(WINDOW, outbreak())
    with pytest.raises(bic.DataError, match="smooth baseline"):
        bic.ProportionalHazards(WINDOW, outbreak(), baseline=bic.Steps())
