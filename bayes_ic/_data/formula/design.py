"""Design matrices: built once, checked, and replayed on new data."""

from __future__ import annotations

import ast
import difflib
import re
import unicodedata

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec

from ..._helpers.common import DataError, listing, warn
from ..._helpers.types import Array
from ..table import CODES, Table, dates_as_text, parse_numbers, spelt_as
from .evaluation import model_matrix
from .expansion import MAX_CELLS as MAX_CELLS
from .expansion import Width, check_columns, stated_width
from .parsing import dotted_names, expressions, names_in, parse_terms, quote_dotted

MAX_LEVELS = 200
LEVELS_OF_A_NUMBER = 10
_NO_CATEGORY = frozenset({"-", "--", "\u2013", "\u2014", "?", "total", "totals"})


def categorical_columns(right: str) -> set[str]:
    """Columns that the formula itself declares to be categories."""
    return {
        node.args[0].id
        for _, tree in expressions(right)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C" and node.args
        if isinstance(node.args[0], ast.Name)
    }


def read_covariate(table: Table, name: str, declared: bool) -> pd.Series:
    """A covariate column, with numbers typed as text made numbers and stray text among them refused.

    `declared` says that the formula makes it a category, by C().
    """
    column = table.frame[name]
    if column.dtype.kind == "M":
        if declared:
            return dates_as_text(column)
        raise DataError(
            f"Covariate {name!r} holds dates. Convert it to a number, such as years since a date, or write C({name})."
        )
    if column.dtype != object or declared:
        return column
    values, bad = parse_numbers(column)
    finite = np.isfinite(values)
    if finite.sum() <= bad.sum():
        return column
    if len(np.unique(values[finite])) <= LEVELS_OF_A_NUMBER and not (bad.any() or column[~finite].notna().any()):
        return column  # a few codes, stored as text on purpose
    if bad.any():
        table.refuse(
            bad,
            f"Column {name!r} is mostly numbers but holds text ({listing(column[bad].unique(), 3)})",
            f"Correct those cells, or write C({name}) if the values are categories.",
        )
    return pd.Series(values)


def warn_of_coded_values(table: Table, name: str) -> None:
    """Warn when a measurement's extreme is a code, and further from the other values than they are from each other."""
    column = table.frame[name].to_numpy(float)
    # `sign` mirrors the column, so that the smallest value is judged as the largest is.
    for sign, extreme in ((1, np.nanmax(column, initial=0)), (-1, np.nanmin(column, initial=0))):
        if abs(extreme) in CODES:
            rest = sign * column[(column != extreme) & ~np.isnan(column)]
            if len(rest) and abs(extreme) - rest.max() > np.ptp(rest) > 0:
                warn(
                    f"Column {name!r} is {extreme:.0f} in {table.where(column == extreme)}, which looks like a code. "
                    "It is read as a real value. If it means unknown, leave those cells empty."
                )


def _bare(level: object) -> str:
    """A category's name in lower case, without spaces or the marks around it."""
    return "".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).strip(".,;:*_'\"")


def _resembles(word: str, other: str) -> bool:
    """Whether `other` may be a slip for `word`. Levels that differ only in their digits are not."""
    if re.sub(r"\d", "", word) == re.sub(r"\d", "", other):
        return False
    return len(word) > 3 and (word in other or difflib.SequenceMatcher(None, word, other).ratio() > 0.8)


def check_levels(name: str, column: pd.Series) -> int:
    """Count a category's levels, refuse an identifier, and warn about levels that look like typing slips."""
    levels = column.dropna().unique()
    if len(levels) > MAX_LEVELS or (len(levels) > 20 and len(levels) == len(column)):
        raise DataError(
            f"Column {name!r} has {len(levels):,} categories in {len(column):,} rows (the limit is {MAX_LEVELS}, "
            "and fewer than the rows). If it is an identifier, leave it out or pass it as cluster=; "
            "if it is a measurement, make it numeric."
        )
    _warn_of_spellings(name, levels)
    if column.dtype == object and len(levels) > 2:
        _warn_of_stray_levels(name, column, levels)
    return len(levels)


def _warn_of_spellings(name: str, levels: Array) -> None:
    """Warn of categories that differ only by letter case, spaces or stray marks."""
    alike: dict[str, list[object]] = {}
    for level in levels:
        alike.setdefault(_bare(level), []).append(level)
    for spellings in alike.values():
        if len(spellings) > 1:
            warn(
                f"Column {name!r} has categories that differ only by case or spaces, or by stray marks: "
                f"{listing(spellings)}. "
                "They count as different groups; recode them if they are the same."
            )


def _warn_of_stray_levels(name: str, column: pd.Series, levels: Array) -> None:
    """Warn of a category such as "?" or "total", and of one in a single row that resembles a common one."""
    for level in levels:
        # Beside a level such as "+", a dash means negative.
        if _bare(level) in _NO_CATEGORY and not any("+" in str(other) for other in levels):
            warn(
                f"Column {name!r} has {level!r} as a category. If that marks an unknown value, leave those cells "
                "empty; if it marks a row of totals, remove the row."
            )
    counts = column.value_counts()
    common = {_bare(level): level for level in counts.index[counts >= 5]}
    for level in counts.index[counts == 1]:
        near = [usual for bare, usual in common.items() if bare != _bare(level) and _resembles(bare, _bare(level))]
        if near:
            warn(
                f"Column {name!r} has {level!r} in one row, as a group of its own. If it means {near[0]!r}, recode it."
            )


class Design:
    """The design matrix of one right side, without an intercept.

    `matrix` has shape (rows, coefficients), and `names` names its columns. `terms` has the names that each term of the
    formula made, and `columns` the columns of the data that are read. `sources` has, for each of the `names`, the
    columns of the data that it is computed from. `right` is the right side as it was given.
    """

    def __init__(self, right: str, table: Table, borrowed: dict[str, object]) -> None:
        self.right = right
        self._context = borrowed
        dotted = dotted_names(right, table.frame.columns)
        right = quote_dotted(right, dotted)

        def as_typed(name: object) -> str:
            return re.sub(r"`([^`]*)`", lambda match: match[1] if match[1] in dotted else match[0], str(name))

        self._columns_by_expression = {
            text: [name for name in names_in(tree)[0] if name in table.frame.columns]
            for text, tree in expressions(right)
        }
        self.columns = list(dict.fromkeys(name for names in self._columns_by_expression.values() for name in names))
        self._table = Table(table.frame[self.columns], table.labels)
        self._replayable = False
        self._spec: ModelSpec | None = None
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self.sources: list[set[str]] = []
        self.matrix: Array = np.empty((len(table), 0))
        self._levels: dict[str, pd.Index] = {}
        if not self._columns_by_expression:
            return
        self._check_size(right, self._learn_categories(right))
        built = self._evaluate(parse_terms(right), self._table)
        self._spec = built.model_spec
        names = [as_typed(name) for name in self._spec.column_names]
        self.names = names[1:]
        self.matrix = self._finite(np.asfortranarray(np.asarray(built)[:, 1:], float), self._table, self.names)
        self.terms = {
            as_typed(term): [names[i] for i in indices]
            for term, indices in self._spec.term_indices.items()
            if term != "1"
        }
        self.sources = [
            {name for factor in term.factors for name in self._columns_by_expression.get(factor.expr, ())}
            for term, indices in self._spec.term_indices.items()
            if term != "1"
            for _ in indices
        ]

    def __deepcopy__(self, memo: object) -> Design:
        return self  # it never changes, and may hold the caller's own functions and modules

    def _learn_categories(self, right: str) -> dict[str, int]:
        """Check and record the levels of each categorical column, and return how many each has."""
        declared = categorical_columns(right)
        frame = self._table.frame.copy(deep=False)
        sizes = {}
        for name in self.columns:
            if name in declared or frame[name].dtype.kind not in "biuf":
                sizes[name] = check_levels(name, frame[name])
                if isinstance(frame[name].dtype, pd.CategoricalDtype):
                    frame[name] = frame[name].cat.remove_unused_categories()
                if sizes[name] == 1 and name in self._columns_by_expression:
                    raise DataError(f"Term {name!r} is constant: it has one category. Remove it from the formula.")
                self._levels[name] = pd.Index(np.asarray(frame[name].unique()))
        self._table.frame = frame
        return sizes

    def _check_size(self, right: str, sizes: dict[str, int]) -> None:
        """Refuse what the formula's text and the numbers of categories show to be too large, before any evaluation."""
        widths = {}
        for text, tree in expressions(right):
            is_category = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args
            column = tree.args[0] if isinstance(tree, ast.Call) and is_category else tree
            if isinstance(column, ast.Name) and column.id in sizes and (is_category or self._is_text(column.id)):
                widths[text] = Width(sizes[column.id], spans_intercept=True)
            else:
                widths[text] = stated_width(tree, self._context)
        check_columns(parse_terms(right), widths, len(self._table))

    def is_category(self, name: str) -> bool:
        """Whether a column is text, or is made a category by C()."""
        return name in self._levels

    def _is_text(self, name: str) -> bool:
        return self._table.frame[name].dtype.kind not in "biuf"

    def _evaluate(self, spec: Formula | ModelSpec, table: Table) -> ModelMatrix:
        """The model matrix of a formula on these rows, with its intercept."""
        try:
            return model_matrix(spec, table.frame, self._context)
        except DataError:
            raise
        except Exception as error:  # a term is arbitrary Python
            raise DataError(f"The formula cannot be evaluated on these data: {error}") from None

    @staticmethod
    def _finite(matrix: Array, table: Table, names: list[str]) -> Array:
        """The same matrix, which is refused if any value is infinite or undefined."""
        bad = ~np.isfinite(matrix)
        if bad.any():
            first = int(bad.any(axis=0).argmax())
            table.refuse(
                bad[:, first],
                f"Term {names[first]!r} is infinite or undefined",
                "Correct the values or change the transform (the logarithm of 0 is a common cause).",
            )
        return matrix

    def replay(self, table: Table) -> Array:
        """The same terms on new rows, with the categories and transforms learnt from the fitted data."""
        if self._spec is None:
            return np.empty((len(table), 0))
        self._check_replayable()
        frame = table.frame[self.columns].copy()
        for name in self.columns:
            table.refuse(frame[name].isna(), f"Column {name!r} of the new data is missing", "Give it a value.")
            fitted = self._table.frame[name]
            frame[name] = spelt_as(frame[name], self._levels.get(name, [False, True] if fitted.dtype == bool else []))
            if name not in self._levels:
                frame[name] = Table(frame, table.labels).numbers(name)
                if fitted.dtype.kind != "f" and np.array_equal(frame[name], frame[name].astype(fitted.dtype)):
                    frame[name] = frame[name].astype(fitted.dtype)
                continue
            values = (dates_as_text(frame[name]) if frame[name].dtype.kind == "M" else frame[name]).astype(object)
            unseen = ~values.isin(list(self._levels[name]))
            table.refuse(
                unseen,
                f"Column {name!r} has a category that the fitted data lack ({listing(values[unseen].unique())})",
                f"Use one of {listing(self._levels[name], 12)}.",
            )
            frame[name] = values.astype(fitted.dtype)
        table = Table(frame, table.labels)
        return self._finite(np.asarray(self._evaluate(self._spec, table), float)[:, 1:], table, self.names)

    def _check_replayable(self) -> None:
        """Refuse a term such as I(x - x.mean()), which would silently mean something else on other rows."""
        if self._replayable:
            return
        # Evaluate the terms on some subsets of the fitted rows, where they must have the same values as before.
        for rows in (np.array([0]), np.array([len(self._table) - 1]), np.arange(min(50, len(self._table) // 2 + 1))):
            again = np.asarray(self._evaluate(self._spec, self._table.take(rows)), float)[:, 1:]
            differs = ~np.isclose(again, self.matrix[rows], rtol=1e-7, atol=1e-10).all(axis=0)
            if differs.any():
                raise DataError(
                    f"Term {listing(np.array(self.names)[differs])} depends on the other rows, so it has no value "
                    "for new data. Use center(), scale(), poly() or bs(), or compute the column beforehand."
                )
        self._replayable = True


def centre_and_spread(matrix: Array, weights: Array) -> tuple[Array, Array]:
    """Each column's mean, and a typical contrast: the gap between its two values, or else two standard deviations."""
    share = weights / weights.sum()
    centre = share @ matrix
    spread = np.empty(len(centre))
    for j, column in enumerate(matrix.T):
        low = column.min()
        high = column.max()
        two_valued = np.all((column == low) | (column == high))
        spread[j] = high - low if two_valued else 2 * np.sqrt(share @ (column - centre[j]) ** 2)
    return centre, spread


def check_rank(matrix: Array, names: list[str], strata: Array) -> None:
    """Refuse the first term that is constant or a combination of earlier ones, within strata if there are any."""
    if not names:
        return
    size = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    within = " within strata" if strata.any() else ""
    if not within:
        centred = matrix - np.full(len(matrix), 1 / len(matrix)) @ matrix
    else:
        centred = matrix - pd.DataFrame(matrix).groupby(strata).transform("mean").to_numpy()
    gram = centred.T @ centred
    norms = np.sqrt(np.diag(gram))
    for j, name in enumerate(names):
        if norms[j] <= 1e-11 * size[j] * np.sqrt(len(matrix)):
            raise DataError(f"Term {name!r} is constant{within}, so it has no effect to estimate. Remove it.")
    # If the correlation matrix is singular, find the first term whose regression on the earlier ones has R^2 = 1.
    gram /= np.outer(norms, norms)
    if np.linalg.eigvalsh(gram)[0] > 1e-11:
        return
    for j in range(1, len(names)):
        slopes = np.linalg.solve(gram[:j, :j], gram[:j, j])
        if 1 - slopes @ gram[:j, j] < 1e-11:
            partners = [names[k] for k in np.flatnonzero(np.abs(slopes) > 1e-5)]
            raise DataError(f"Term {names[j]!r} is collinear with {listing(partners)}{within}. Remove one of them.")


def lone_terms(centred: Array, weights: Array, names: list[str]) -> list[str]:
    """The terms that fit some subject perfectly, which then has no residual from which to learn its variance."""
    if not names:
        return []
    scaled = centred / np.abs(centred).max(axis=0)
    # A row x moves the least squares coefficients along (X'WX)^-1 x. It is fitted perfectly if its leverage,
    # x'(X'WX)^-1 x plus the intercept's share, is 1.
    influences = scaled @ np.linalg.inv(scaled.T * weights @ scaled)
    leverage = (influences * scaled).sum(axis=1) + 1 / weights.sum()
    on_lone_subjects = np.abs(influences[leverage > 1 - 1e-8]).T
    return [name for name, influence in zip(names, on_lone_subjects, strict=True) if (influence > 1e-6).any()]
