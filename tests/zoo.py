"""One small model of every kind, for the tests that hold for all of them."""

import functools

import numpy as np

import bayes_ic as bic
from bayes_ic import simulate

COSMESIS = "interval(left, right) ~ treatment"
TRIAL = "interval(left, right) ~ treated + x"
ILLNESS = "illness_death(left, right, time, dead) ~ z"
VISITS = "visits(id, time, status) ~ x1 + x2"
TREATED = "interval(left, right) ~ treated"
STATES = "states(id, time, state) ~ treated"


def rich_data(n=150, seed=3, **truth):
    """All four kinds of row, with late entry, frequencies, a stratum and a cluster."""
    rng = np.random.default_rng(seed)
    data = simulate.interval_censored(n, seed=rng, **truth)
    exact = (rng.random(n) < 0.2) & np.isfinite(data["right"])
    data.loc[exact, "left"] = data.loc[exact, "right"] = data["event_time"]
    return data.assign(
        entry=data["left"] * rng.random(n) * (rng.random(n) < 0.3),
        count=rng.integers(1, 4, n),
        site=rng.choice(["north", "south"], n),
        family=np.arange(n) // 3,
    )


def _cosmesis(kind, **options):
    return lambda: kind(COSMESIS, bic.datasets.breast_cosmesis(), **options)


def _rich(kind, **options):
    truth = {"model": "additive", "coef": {"treated": 0.5, "x": 0.5}} if kind is bic.AdditiveHazards else {}
    return lambda: kind(TRIAL, rich_data(**truth), entry="entry", weights="count", strata="site", **options)


def _illness(**options):
    return lambda: bic.IllnessDeath(ILLNESS, simulate.illness_death(150, seed=2), **options)


def _visits(kind, **options):
    return lambda: kind(VISITS, simulate.time_varying(100, seed=2), covariates_from="same_row", **options)


class Case:
    """A model on a simulated study, whose formula, data and keywords a test may vary."""

    def __init__(self, kind, formula, generate, size, **keywords):
        self.kind = kind
        self.formula = formula
        self.data = functools.partial(generate, size, seed=1)
        self.keywords = keywords

    def __call__(self, formula=None, data=None, **keywords):
        return self.kind(formula or self.formula, self.data() if data is None else data, **self.keywords | keywords)


def _outbreak(n, seed):
    return simulate.outbreak(n, seed=seed).assign(treated=np.arange(n) % 2)


def _dropout(**options):
    columns = {"end": "end", "dropout": "dropout"}
    return Case(
        bic.InformativeDropout, TREATED, simulate.informative_dropout, 100, baseline=bic.Weibull(), **columns, **options
    )


LIKELIHOODS = {
    "spline": _cosmesis(bic.ProportionalHazards),
    "no_covariates": lambda: bic.ProportionalHazards("interval(left, right) ~ 1", rich_data()),
    "steps": _cosmesis(bic.ProportionalHazards, baseline=bic.Steps()),
    "odds_steps": _cosmesis(bic.ProportionalOdds, baseline=bic.Steps()),
    "odds": _rich(bic.ProportionalOdds),
    "weibull": _rich(bic.ProportionalHazards, baseline=bic.Weibull()),
    "additive": _rich(bic.AdditiveHazards, baseline=bic.Piecewise(2)),
    "aft": _rich(bic.AcceleratedFailureTime, baseline=bic.LogNormal()),
    "visits": _visits(bic.ProportionalHazards),
    "time_effects": _cosmesis(bic.ProportionalHazards, time_effects={"treatment": bic.Piecewise([15])}),
    "copula": _cosmesis(bic.InformativeCensoring, copula=bic.Gumbel(0.25), follow_up=60),
    "symptoms": Case(
        bic.InformativeVisits,
        "visits(id, time, status) ~ treated",
        simulate.informative_visits,
        60,
        end="end",
        ratio={0: 4, 1: None},
        by="treated",
        scheduled="scheduled",
        baseline=bic.Weibull(),
        visit_baseline=bic.Exponential(),
    ),
    "dropout": _dropout(copula=bic.Frank(0.3), dropout_baseline=bic.Exponential()),
    "delta": _dropout(delta=2),
    "illness": _illness(),
    "illness_smooth": _illness(baseline={"0->1": bic.Weibull(), "1->2": bic.Spline(1)}),
    "illness_reset": _illness(baseline=bic.Weibull(), clock="reset"),
    "cure": Case(bic.ProportionalHazards, TREATED, simulate.with_cure, 150, baseline=bic.Weibull(), cure="treated"),
    "delays": Case(
        bic.AcceleratedFailureTime,
        "interval(left, right, origin=(first, last)) ~ treated",
        _outbreak,
        80,
        baseline=bic.LogNormal(),
        cutoff="cutoff",
    ),
    "assay": Case(
        bic.ProportionalHazards,
        "visits(id, time, result) ~ treated",
        simulate.imperfect_tests,
        150,
        baseline=bic.Weibull(),
        assay=bic.Assay(None, None),
    ),
    "prevalent": Case(
        bic.ProportionalHazards,
        "interval(left, right, at_entry=at_entry) ~ treated",
        simulate.with_prevalence,
        200,
        baseline=bic.Weibull(),
        prevalent="treated",
    ),
    "groups": Case(
        bic.ProportionalHazards,
        TREATED + " + (1 | group)",
        functools.partial(simulate.clustered, size=6, spread=1),
        15,
        baseline=bic.Exponential(),
    ),
    "causes": Case(
        bic.CompetingRisks,
        "interval(left, right, cause=cause) ~ treated",
        functools.partial(simulate.competing_risks, unknown=0.1),
        80,
        baseline=bic.Weibull(),
    ),
    "states": Case(
        bic.MultiState,
        STATES,
        simulate.multi_state,
        60,
        transitions=["1->2", "2->1", "1->3", "2->3"],
        exact=[3],
        shared=["treated"],
    ),
    "states_misclassified": Case(
        bic.MultiState,
        STATES,
        simulate.misclassified_states,
        60,
        transitions=["1->2", "1->3", "2->3"],
        exact=[3],
        shared=["treated"],
        misclassified=["1->2", "2->1"],
    ),
}
EQUATIONS = {
    "pseudo": _cosmesis(bic.PseudoObservations, transform="outside", times=[10, 22, 35]),
    "pairwise": _cosmesis(bic.PairwiseCox),
}
MODELS = LIKELIHOODS | EQUATIONS
SLOW_TO_SAMPLE = {"illness_smooth", "states", "states_misclassified"}


def without(names, *others):
    return [name for name in names if name not in others]


@functools.cache
def model(name):
    return MODELS[name]()


@functools.cache
def fitted(name):
    return model(name).fit()


@functools.cache
def mode(name):
    return model(name).fit(priors="weak")


@functools.cache
def sampled(name):
    return model(name).sample(chains=2 if name in SLOW_TO_SAMPLE else 4, seed=1, progressbar=False)


def newdata(name):
    """Two rows of covariates, and the other options of a prediction."""
    if name.startswith("illness"):
        return {"z": [0, 1]}, {"of": "overall"}
    columns = {"treatment": ["RT", "RCT"], "treated": [0, 1], "x": [0.5, 0], "site": ["south", "north"]}
    of = {"states": "overall", "states_misclassified": "overall", "prevalent": "incident"}
    return columns | {"x1": [0, 1], "x2": [0, 0]}, {"of": of[name]} if name in of else {}
