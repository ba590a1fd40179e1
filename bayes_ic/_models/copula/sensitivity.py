"""A grid of fits over Kendall's tau, and what can be read from it."""

from __future__ import annotations

import functools
import os

import numpy as np
import pandas as pd

from ..._helpers.common import ConvergenceWarning, DataError, check_choice, check_integer, check_level, suggestion, warn
from ..._helpers.progress import with_progress
from ..._helpers.types import Data, Drawn, Panels, Term
from ..._results.diagnose.diagnosis import Diagnosis
from ..._results.predict.contrasts import sharing_samples
from ..._results.predict.prediction import grid_table, predict
from ..._results.predict.registry import Predictions, Request
from ..._results.tables import Table
from . import grid_file, grid_plots, grid_tables, quantities, tipping
from .average import Average, TauPrior, tau_weights
from .grid import NOTHING_CONVERGED, Grid, Key, named
from .quantities import Function
from .result import CopulaFit


class Sensitivity(Predictions[pd.DataFrame]):
    """The result of `InformativeCensoring.sensitivity`.

    A prediction gives each fit's table after the columns `copula` and `tau`. Its default level is the grid's.

    Attributes
    ----------
    table : DataFrame
        A row for each copula, tau and coefficient, with any ratios. A fit that failed has missing values.
    fits : dict
        From (copula, tau) to the result of that fit.
    failures : dict
        From (copula, tau) to the error message, for each fit that raised an error.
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
        self.fits: dict[Key, CopulaFit] = grid.fits
        self.failures: dict[Key, str] = grid.failures
        self.converged: bool = not grid.unconverged
        self.table = grid_tables.long_table(grid)

    def _warn_of_unconverged(self) -> None:
        grid = self._grid
        if unconverged := grid.unconverged:
            outcome = "are unreliable" if grid.sampled else "are left out"
            warn(f"The fits at {named(unconverged)} did not converge, so their numbers {outcome}. See diagnose().")

    def _predict(self, request: Request) -> pd.DataFrame:
        grid = self._grid
        request = request.with_default_level(grid.level)
        usable = [key for key, fit in self.fits.items() if grid.usable(fit)]
        if not usable:
            raise DataError(NOTHING_CONVERGED)
        with sharing_samples():
            found = {key: predict(self.fits[key], request) for key in with_progress(usable, "Predicting")}
        self._warn_of_unconverged()
        return grid_table(pd.DataFrame(grid.keys, columns=["copula", "tau"]), [found.get(key) for key in grid.keys])

    def tipping_point(
        self, term: Term | None = None, *, of: Function | None = None, null: float | None = None
    ) -> pd.DataFrame:
        """For each copula, the values of tau at which an interval begins or ceases to include its null value.

        They are found by refitting between two neighbouring points of the grid whose conclusions differ. After
        `sample()`, each refit uses the grid's seed. The tipping point then inherits the Monte Carlo error of the
        credible limit.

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
            `copula`, `tau` and the `change` in words. Where the conclusion is the same over the whole grid, `tau` is
            NaN and `change` says which conclusion that is.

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
        changes = {family: tipping.changes(followed, family, 0) for family in self._grid.families}
        if not any(changes.values()):
            raise DataError(NOTHING_CONVERGED)
        self._warn_of_unconverged()
        unknown = [tipping.Change(np.nan, "no fit converged")]
        rows = [(family, *change) for family, found in changes.items() for change in found or unknown]
        return pd.DataFrame(rows, columns=["copula", "tau", "change"])

    def results_table(
        self,
        term: Term | None = None,
        *,
        part: str = "event",
        of: Function | None = None,
        null: float | None = None,
        digits: int = 3,
    ) -> Table:
        """A table for a paper, with a row for each tau, a column for each copula, and the tipping points beneath.

        Parameters
        ----------
        term : str or (part, term), optional
            A coefficient, or a term of the formula. By default it is every coefficient of `part`.
        part : {"event", "gap"}
            The model whose coefficients are shown. They are hazard ratios, or hazard differences in the additive event
            model.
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
        check_choice("part", part, ("event", "gap"))
        digits = check_integer("digits", digits, most=12)
        term = (part, term) if isinstance(term, str) and part == "gap" else term
        followed = quantities.chosen(self._grid, term, of, null, functools.partial(quantities.of_part, part=part))
        if part == "gap" or (isinstance(term, tuple) and term[0] == "gap"):
            for note in self._grid.description.gap_notes:
                warn(note)
        return self._for_paper(followed, digits)

    def _for_paper(self, followed: quantities.Quantities, digits: int) -> Table:
        if not followed.rows:
            raise DataError(
                "There are no such coefficients. Pass of=, a function of a fit, to the grid's results_table()."
            )
        self._warn_of_unconverged()
        return grid_tables.for_paper(followed, digits)

    def _as_table(self, level: float | None, digits: int) -> pd.DataFrame:
        """Return the event's effects for the function `results_table`."""
        grid = self._grid
        level = grid.level if level is None else level
        check_level(level)
        return self._for_paper(quantities.coefficients(grid, quantities.of_part(grid, "event"), level), digits)

    def plot(
        self,
        term: Term | None = None,
        ax: Panels | None = None,
        *,
        of: Function | None = None,
        null: float | None = None,
        label: str | None = None,
    ) -> Drawn:
        """An effect and its interval against tau, with a panel for each copula and a mark at each tipping point.

        A ratio has a logarithmic axis. A cross at the foot of a panel marks a fit that did not converge.

        Parameters
        ----------
        term : str or (part, term), optional
            A coefficient, or a term of the formula, by default the first. Each coefficient has a row of panels.
        ax : Axes or sequence of Axes, optional
            One for each panel, or a single one on which all copulas are drawn. By default a new figure is made.
        of, null
            As in `tipping_point`. Each row that the function returns has a row of panels.
        label : str, optional
            The label of the vertical axis.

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
        return grid_plots.against_tau(followed, ax, label)

    def plot_survival(
        self, newdata: Data | None = None, ax: Panels | None = None, *, until: float | None = None
    ) -> Drawn:
        """Each survival curve under independence, with a band for the range of its estimates over tau.

        There is a panel for each copula and each row of new data. The range is not a confidence band.

        Parameters
        ----------
        newdata, until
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
        return grid_plots.survival_ranges(self._grid, newdata, ax, until)

    def diagnose(self) -> Diagnosis:
        """One verdict for all the fits, which names the values of tau that fail.

        Returns
        -------
        Diagnosis
            Its table has each fit's own `ok` and `verdict`, by copula and tau.

        Examples
        --------
        >>> import bayes_ic as bic
        >>> data, formula = bic.datasets.breast_cosmesis(), "interval(left, right) ~ treatment"
        >>> model = bic.InformativeCensoring(formula, data, copula=bic.Gumbel(0.25), follow_up=60)
        >>> grid = model.sensitivity([0, 0.25])
        >>> len(grid.diagnose().table)
        2
        """
        return grid_tables.diagnosis(self._grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, which `load` opens as a grid. It holds the data columns that the model used.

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
        grid_file.save(self._grid, path)

    def average(self, prior: TauPrior, *, copula: str | None = None, seed: int | None = 0) -> Average:
        """Average the fits over your own distribution for tau. The data do not update that distribution.

        Parameters
        ----------
        prior : dict, frozen SciPy distribution or Prior
            A dict from the grid's values of tau to their weights, or a distribution. Under a distribution, each value
            gets the probability that tau is nearer to it than to any other value of the grid.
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
        keys = [key for key in grid.keys if copula is None or key[0] == str(copula).lower()]
        if not keys:
            raise DataError(f"The grid has no copula {copula!r}. {suggestion(copula, grid.families)}")
        taus, tau_of_fit, fits_per_tau = np.unique([tau for _, tau in keys], return_inverse=True, return_counts=True)
        weights = pd.Series(
            (tau_weights(prior, taus) / fits_per_tau)[tau_of_fit],
            pd.MultiIndex.from_tuples(keys, names=["copula", "tau"]),
            name="weight",
        )
        weighted = [key for key, weight in zip(keys, weights, strict=True) if weight > 0]
        if failed := [key for key in weighted if key in self.failures]:
            raise DataError(
                f"There is no fit at {named(failed)}. Give that tau no weight, or call diagnose() for a remedy."
            )
        if unconverged := [key for key in weighted if not self.fits[key].converged]:
            warn(f"The average includes fits that did not converge, at {named(unconverged)}.", ConvergenceWarning)
        return Average(grid, weights, np.random.default_rng(seed))

    def __repr__(self) -> str:
        return grid_tables.as_text(self._grid)

    def _repr_html_(self) -> str:
        return grid_tables.as_html(self._grid)
