"""A grid of fits over some assumptions, and what can be read from it."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._helpers.common import ConvergenceWarning, DataError, check_choice, check_integer, check_level, suggestion, warn
from ..._helpers.progress import with_progress
from ..._helpers.types import Data, Drawn, Panels, Term
from ..._results.diagnose.diagnosis import Diagnosis
from ..._results.fit import Fit
from ..._results.predict.contrasts import sharing_samples
from ..._results.predict.prediction import grid_table, predict
from ..._results.predict.registry import Predictions, Request
from ..._results.tables import Table
from ..base import Model
from . import file, plots, quantities, tables, tipping
from .average import Average, Weights, point_weights
from .grid import NOTHING_CONVERGED, SEVERAL, Grid, every_key, keywords_at, read_axes, run
from .quantities import Function


class Sensitivity(Predictions[pd.DataFrame]):
    """The result of `sensitivity`, and of a model's own method of that name.

    A prediction gives each fit's table after a column for each assumption, such as `copula` and `tau`. Its default
    level is the grid's.

    Attributes
    ----------
    table : DataFrame
        A row for each point and coefficient, with any ratios. A fit that failed has missing values.
    fits : dict
        From a point to the result of that fit. A point is a tuple such as (copula, tau), or one assumption's value.
    failures : dict
        From a point to the error message, for each fit that raised an error.
    converged : bool
        Whether every fit converged.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
    >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
    >>> grid = model.sensitivity([0, 0.25])
    >>> list(grid.fits)
    [('gumbel', 0.0), ('gumbel', 0.25)]
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        point = (lambda key: key) if len(grid.axes) > 1 else (lambda key: key[0])
        self.fits: dict[Any, Any] = {point(key): fit for key, fit in grid.fits.items()}
        self.failures: dict[Any, str] = {point(key): message for key, message in grid.failures.items()}
        self.converged: bool = not grid.unconverged
        self.table = tables.long_table(grid)

    def _warn_of_unconverged(self) -> None:
        grid = self._grid
        if unconverged := grid.unconverged:
            outcome = "are unreliable" if grid.sampled else "are left out"
            warn(f"The fits at {grid.named(unconverged)} did not converge, so their numbers {outcome}. See diagnose().")

    def _predict(self, request: Request) -> pd.DataFrame:
        grid = self._grid
        request = request.with_default_level(grid.level)
        usable = [key for key, fit in grid.fits.items() if grid.usable(fit)]
        if not usable:
            raise DataError(NOTHING_CONVERGED)
        with sharing_samples():
            found = {key: predict(grid.fits[key], request) for key in with_progress(usable, "Predicting")}
        self._warn_of_unconverged()
        return grid_table(pd.DataFrame(grid.keys, columns=grid.names), [found.get(key) for key in grid.keys])

    def tipping_point(
        self, term: Term | None = None, *, of: Function | None = None, null: float | None = None
    ) -> pd.DataFrame:
        """The values of an assumption at which an interval begins or ceases to include its null value.

        They are found by refitting between two neighbouring points of the grid whose conclusions differ. After
        `sample()`, each refit uses the grid's seed. The tipping point then inherits the Monte Carlo error of the
        credible limit. Over two numeric assumptions, the points trace the line that `plot` draws.

        Parameters
        ----------
        term : str or (part, term), optional
            A coefficient. A name without a part refers to the event's model. By default it is the first coefficient.
        of : function, optional
            A function to follow instead of a coefficient. It takes a fit, and returns one row with `lower` and `upper`,
            such as a contrast.
        null : float, optional
            The null value of that row. By default it is 1 for a contrast with `scale="ratio"`, and otherwise 0.

        Returns
        -------
        DataFrame
            The assumptions, and the `change` in words. The last numeric assumption is searched at each value of the
            others. Where the conclusion stays the same, it is NaN and `change` says which conclusion that is. The
            other numeric assumptions add their crossings, and a column `along` then names the one that was searched.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> changes = grid.tipping_point("treatment")
        >>> grid.tipping_point(of=lambda fit: fit.contrast("treatment", horizon=36))["change"].tolist()
        ['inconclusive from 0 to 0.25']
        """
        followed = quantities.chosen(self._grid, term, of, null, lambda grid: quantities.first_term(grid)[:1])
        if len(followed.rows) > 1:
            raise DataError(
                f"A tipping point is that of one number, and {'of=' if of else repr(term)} gives {len(followed.rows)}. "
                "Choose one, or use results_table(), which has the tipping point of each."
            )
        found = tipping.table(followed, 0)
        self._warn_of_unconverged()
        if self._grid.estimator.source is None:
            warn(tipping.CANNOT_REFIT)
        return found

    def results_table(
        self,
        term: Term | None = None,
        *,
        part: str = "event",
        of: Function | None = None,
        null: float | None = None,
        digits: int = 3,
    ) -> Table:
        """A table for a paper, with one assumption down the rows, the others across, and the tipping points beneath.

        Parameters
        ----------
        term : str or (part, term), optional
            A coefficient, or a term of the formula. By default it is every coefficient of `part`.
        part : str
            In a model with parts, the one whose coefficients are shown, such as "gap". They are shown as ratios, where
            they are the logarithms of those.
        of, null
            As in `tipping_point`, but the function may return several rows.
        digits : int
            The number of significant digits.

        Returns
        -------
        DataFrame
            The table as text. It has the methods `to_markdown`, `to_html` and `to_latex`.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> grid.results_table(part="gap").index.tolist()
        ['tau = 0', 'tau = 0.25', 'Tipping point']
        >>> text = grid.results_table(of=lambda fit: fit.contrast("treatment", horizon=36)).to_latex()
        """
        check_choice("part", part, dict.fromkeys(["event", *quantities.parts(self._grid)]))
        digits = check_integer("digits", digits, most=12)
        term = (part, term) if isinstance(term, str) and part != "event" else term
        followed = quantities.chosen(self._grid, term, of, null, functools.partial(quantities.of_part, part=part))
        if part == "gap" or (isinstance(term, tuple) and term[0] == "gap"):
            for note in getattr(self._grid.description, "gap_notes", ()):
                warn(note)
        return self._for_paper(followed, digits)

    def _for_paper(self, followed: quantities.Quantities, digits: int) -> Table:
        if not followed.rows:
            raise DataError(
                "There are no such coefficients. Pass of=, a function of a fit, to the grid's results_table()."
            )
        self._warn_of_unconverged()
        return tables.for_paper(followed, digits)

    def _as_table(self, level: float | None, digits: int) -> pd.DataFrame:
        """Return the event's effects for the function `results_table`."""
        grid = self._grid
        level = grid.level if level is None else level
        check_level(level)
        return self._for_paper(quantities.coefficients(grid, quantities.of_part(grid), level), digits)

    def plot(
        self,
        term: Term | None = None,
        ax: Panels | None = None,
        *,
        of: Function | None = None,
        null: float | None = None,
        label: str | None = None,
    ) -> Drawn:
        """An effect and its interval against a numeric assumption, with a mark at each tipping point.

        Over two numeric assumptions it is a map of the estimate, with the line where the interval reaches its null
        value. That line is interpolated between the fits. Other assumptions, such as the copula's family, have a panel
        for each value, or without any numeric one a forest plot. A cross marks a fit that did not converge.

        Parameters
        ----------
        term : str or (part, term), optional
            A coefficient, or a term of the formula, by default the first. Each coefficient has a row of panels.
        ax : Axes or sequence of Axes, optional
            One for each panel, or a single one on which all curves are drawn. By default a new figure is made.
        of, null
            As in `tipping_point`. Each row that the function returns has a row of panels.
        label : str, optional
            The label of the effect's axis.

        Returns
        -------
        Axes or ndarray of Axes
            An array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> ax = grid.plot()
        >>> ax = grid.plot(of=lambda fit: fit.contrast("treatment", horizon=36), label="Months gained")
        """
        one_axes = ax is not None and np.size(np.asarray(ax, object)) == 1
        followed = quantities.chosen(
            self._grid, term, of, null, lambda grid: quantities.first_term(grid)[: 1 if one_axes else None]
        )
        return plots.effects(followed, ax, label)

    def plot_survival(
        self,
        newdata: Data | None = None,
        ax: Panels | None = None,
        *,
        until: float | None = None,
        of: str | None = None,
    ) -> Drawn:
        """Each survival curve, with a band for the range of its estimates over the grid.

        The curve is that of independence in a copula's grid, and otherwise that of the first point. There is a panel
        for each copula and each row of new data. The range is not a confidence band.

        Parameters
        ----------
        newdata, until, of
            As in `SurvivalFit.plot_survival`.
        ax : sequence of Axes, optional
            One for each panel, or one for each copula. The rows of new data then share a panel. By default a new figure
            is made.

        Returns
        -------
        Axes or ndarray of Axes
            An array if there are several panels.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> panels = grid.plot_survival({"treatment": ["RT", "RCT"]})
        """
        return plots.survival_ranges(self._grid, newdata, ax, until, of)

    def diagnose(self) -> Diagnosis:
        """One verdict for all the fits, which names the points that fail.

        Returns
        -------
        Diagnosis
            Its table has each fit's own `ok` and `verdict`, by point.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> len(grid.diagnose().table)
        2
        """
        return tables.diagnosis(self._grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens as a grid. It holds the data columns that the models used.

        A file holds no code. So a grid that your function made opens with its fits, but cannot refit.

        Parameters
        ----------
        path : str or Path
            An existing file is replaced, and keeps its permissions.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> grid.save("grid.nc")
        >>> bic.load("grid.nc").table.equals(grid.table)
        True
        """
        file.save(self._grid, path)

    def average(self, prior: Weights, *, copula: str | None = None, seed: int | None = 0) -> Average:
        """Average the fits over your own distribution for the assumptions. The data do not update that distribution.

        Parameters
        ----------
        prior : dict, frozen SciPy distribution or Prior
            A dict from the values of the one numeric assumption to their weights, or a distribution. Under a
            distribution, each value gets the probability of being the nearest. For any grid, it may also be a dict of
            weights with the keys of `fits`.
        copula : str, optional
            The copula family to use. By default the weight of each tau is shared equally among the families.
        seed : int, optional
            The random seed.

        Returns
        -------
        Average
            The averaged coefficients and predictions.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> mixed = grid.average({0: 3, 0.25: 1})
        """
        grid = self._grid
        families = list(grid.axes[0].values) if grid.of_copulas else []
        if copula is not None and str(copula).lower() not in families:
            raise DataError(f"The grid has no copula {copula!r}. {suggestion(copula, families)}")
        keys = [key for key in grid.keys if copula is None or key[0] == str(copula).lower()]
        weights = point_weights(grid, prior, keys)
        weighted = [key for key, weight in zip(keys, weights, strict=True) if weight > 0]
        if failed := [key for key in weighted if key in grid.failures]:
            raise DataError(
                f"There is no fit at {grid.named(failed)}. Give it no weight, or call diagnose() for a remedy."
            )
        if unconverged := [key for key in weighted if not grid.fits[key].converged]:
            warn(f"The average includes fits that did not converge, at {grid.named(unconverged)}.", ConvergenceWarning)
        return Average(grid, keys, weights, np.random.default_rng(seed))

    def __repr__(self) -> str:
        return tables.as_text(self._grid)

    def _repr_html_(self) -> str:
        return tables.as_html(self._grid)


def vary(
    model: Model[Fit],
    values: Mapping[str, object],
    method: str,
    level: float,
    n_jobs: int | None,
    options: Mapping[str, object],
) -> Sensitivity:
    """Return a model's own grid over fields of its specification, as in {"ratio": [1, 2]} or {"ratio": {0: [1], ...}}.

    Its fits share the data and the knots, each starts from its neighbour's estimate, and a saved grid can refit.
    """
    axes = read_axes(values)
    keys = every_key(axes)
    for key in keys:  # refuse a wrong value before any fit
        replace(model._description.specification, **keywords_at(axes, key))
    return Sensitivity(run(model, axes, keys, method, level, n_jobs, options))


def sensitivity(
    make_model: Callable[..., Model[Fit]], *, method: str = "fit", n_jobs: int | None = None, **values: Any
) -> Sensitivity:
    """Fit a model at every combination of the values of some assumptions.

    Parameters
    ----------
    make_model : function
        It takes one value of each assumption, by keyword, and returns a model.
    method : {"fit", "sample"}
        How each point of the grid is estimated.
    n_jobs : int, optional
        The number of parallel processes. By default it follows `joblib.parallel_config`.
    **values
        A list for each assumption: numbers, baselines, priors or anything else. Frames name an object by its printed
        form. A dict of lists varies each entry of a dict. A single value of `level`, or of an argument of the method
        such as `seed`, goes to the method instead.

    Returns
    -------
    Sensitivity
        The fits, with their tables, predictions and plots. If one fit fails, the others are kept.

    Examples
    --------
    >>> import bayes_ic as bic
    >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
    >>> def model(scale):
    ...     return bic.ProportionalHazards(formula, data, priors={"coef": bic.Prior("Normal", mu=0, sigma=scale)})
    >>> list(bic.sensitivity(model, scale=[0.1, 0.3, 1]).fits)
    [0.1, 0.3, 1]
    """
    check_choice("method", method, ("fit", "sample"))
    if not callable(make_model):
        raise DataError("make_model must be a function that takes the assumptions by keyword, and returns a model.")
    of_method = {"level", "progressbar", *inspect.signature(getattr(Model, method)).parameters}
    single = [name for name, value in values.items() if not isinstance(value, SEVERAL | Mapping)]
    options = {name: values.pop(name) for name in single if name in of_method}
    if not values:
        raise DataError("Give the values of at least one assumption, as in sensitivity(make_model, scale=[0.5, 1, 2]).")
    level = options.pop("level", 0.95)
    axes = read_axes(values)
    return Sensitivity(run(make_model, axes, every_key(axes), method, level, n_jobs, options))
