"""Subgroups under priors: none of them is a reference."""

import numpy as np
import pandas as pd
import pytest
from stories import bounds, weibull

import bayes_ic as bic

FORMULA = "interval(left, right) ~ arm"
NUMBERS = ["estimate", "lower", "upper", "p_interaction"]


def trial(seed, shares=(0.5, 0.3, 0.2), n=400):
    """The hazard ratio is 0.607 in every region, and the regions' risks differ."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, n)
    region = rng.choice(len(shares), n, p=shares)
    times = 2 * weibull(rng, 0.3 * region - 0.5 * arm)
    return pd.DataFrame({"arm": arm, "region": np.array(list("abc"))[region], **bounds(times, rng, 6, 0.5)})


def by_region(data, given=None, formula=FORMULA, **options):
    model = bic.ProportionalHazards(formula, data, baseline=bic.Weibull(), priors=given)
    return model.fit(**options).subgroups("arm", by="region").set_index("level")[NUMBERS]


@pytest.mark.parametrize(
    ("priors", "defaults"),
    [
        (None, "weak"),
        ({"arm": bic.Prior("Normal", sigma=0.1)}, None),
        (bic.Prior("StudentT", nu=3, mu=-0.2, sigma=0.1), "weak"),
        ({"coef": bic.Prior("Cauchy", alpha=0, beta=0.2)}, None),
    ],
)
def test_the_levels_names_do_not_matter(priors, defaults):
    data = trial(1)
    names = {"a": "z", "b": "k", "c": "m"}
    renamed = by_region(data.assign(region=data["region"].map(names)), priors, priors=defaults)
    assert renamed.loc[list(names.values())].to_numpy() == pytest.approx(
        by_region(data, priors, priors=defaults).to_numpy(), rel=1e-6
    )


def test_a_prior_moves_every_subgroup_alike_and_leaves_the_test():
    data = trial(2, shares=(0.85, 0.15))
    flat = by_region(data)
    sceptical = by_region(data, {"arm": bic.Prior("Normal", sigma=0.1)})
    moves = np.log(sceptical["estimate"] / flat["estimate"])
    assert (moves > 0.2).all()
    assert np.ptp(moves) < 0.1 * moves.mean()
    assert sceptical["p_interaction"].iloc[0] == pytest.approx(flat["p_interaction"].iloc[0], abs=0.05)


def test_a_prior_beside_the_formulas_own_interaction_is_pointed_out():
    with pytest.warns(UserWarning, match="depends on how 'region' is coded"):
        by_region(trial(3), {"arm": bic.Prior("Normal", sigma=0.1)}, FORMULA + " * region")


def test_too_many_values_are_refused():
    fit = bic.ProportionalHazards(FORMULA, trial(3), baseline=bic.Weibull()).fit()
    with pytest.raises(bic.DataError, match="values"):
        fit.subgroups("arm", by="region", values=np.linspace(0, 1, 10_000))
