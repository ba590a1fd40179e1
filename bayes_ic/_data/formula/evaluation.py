"""Evaluating a formula's terms, so that what the allow-list has checked is exactly what runs.

formulaic finds backticks and quotes by rules of its own, and pastes pieces of a term into further code. So it never
sees the text of an allowed term: it gets the checked tree, with a plain name in place of every column and string.
"""

from __future__ import annotations

import ast
import copy
import keyword
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from ..._helpers.common import DataError, listing, warn
from ..._helpers.warning_filters import ignoring
from .allowlist import allowed
from .arithmetic import HELPERS, InFloats, as_floats
from .expansion import Width, check_columns
from .parsing import parse_expression


@stateful_transform
def _bs(x: Any, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
    """formulaic's `bs`, which takes new values beyond its bounds as the nearer bound, and does not refuse them.

    The outer cubics are poorly determined, so extending them can give absurd risks.
    """
    if _state and "extrapolation" not in keywords:  # the state is empty until the knots have been placed
        low, high = _state["lower_bound"], _state["upper_bound"]
        values = np.asarray(x)
        if len(outside := values[(values < low) | (values > high)]):
            warn(
                f"The spline bs() was fitted from {low:g} to {high:g}, but the new data have "
                f"{listing([f'{value:g}' for value in np.unique(outside)], 3)}. Beyond each end its effect is held "
                "constant. For a linear extrapolation, use cr()."
            )
        x = np.clip(values, low, high)
    return TRANSFORMS["bs"](x, *arguments, _state=_state, **keywords)


class _Hoister(ast.NodeTransformer):
    """Puts a plain name in place of each column and string. `values` holds what each name stands for."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.values: dict[str, object] = {}

    def _name(self, value: object) -> ast.Name:
        self.values[f"value_{len(self.values)}"] = value
        return ast.Name(f"value_{len(self.values) - 1}")

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._name(self.frame[node.id]) if node.id in self.frame.columns else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return node

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return self._name(node.value) if isinstance(node.value, str | bytes) else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if ast.unparse(node.func) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._name(self.frame[node.args[0].value])
        return ast.Call(node.func, [self.visit(a) for a in node.args], [self.visit(word) for word in node.keywords])


def _as_code(tree: ast.expr) -> str:
    """A tree as formulaic reads it, with unusual names in backticks."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and (not node.id.isidentifier() or keyword.iskeyword(node.id)):
            node.id = f"`{node.id}`"
    return ast.unparse(tree)


def _width(values: FactorValues) -> Width:
    """The columns that an evaluated factor will make."""
    metadata = values.__formulaic_metadata__
    unwrapped = values.__wrapped__
    if isinstance(unwrapped, dict):
        columns = sum(not str(key).startswith("__") for key in unwrapped)
    elif np.ndim(unwrapped) == 2:
        columns = np.shape(unwrapped)[1]
    else:
        columns = pd.Series(unwrapped).nunique() if metadata.kind.value == "categorical" else 1
    return Width(columns, metadata.spans_intercept)


class _Materializer(PandasMaterializer):
    """formulaic's builder of matrices, with this module's evaluation and the checks that must come before its work."""

    REGISTER_NAME = "bayes_ic"
    REGISTER_INPUTS = ()

    @PandasMaterializer.override  # fails on import if formulaic no longer has this method
    def _evaluate(self, expr: str, metadata: object, spec: ModelSpec) -> tuple[object, set[object]]:
        """Return a factor's values, and the variables that formulaic is to track: none for an allowed term."""
        tree = parse_expression(expr)
        rewriter = InFloats()
        rewritten = rewriter.visit(copy.deepcopy(tree))
        if not allowed(tree, self.data.columns):  # the caller's own code: such a term is never saved or loaded
            return super()._evaluate(_as_code(rewritten) if rewriter.changed else expr, metadata, spec)
        hoister = _Hoister(self.data)
        text = ast.unparse(hoister.visit(rewritten))
        state = spec.transform_state.setdefault(f"checked {expr}", {})
        names = {**TRANSFORMS, **HELPERS, "abs": abs, "bs": _bs, **hoister.values}
        values = stateful_eval(text, names, {}, state, spec)
        if (
            isinstance(tree, ast.Call)
            and ast.unparse(tree.func) in ("cr", "cc", "cs")
            and not any(word.arg == "constraints" for word in tree.keywords)
        ):
            values = FactorValues(values, spans_intercept=True, drop_field=1)  # these bases add up to 1
        return values, set()

    @PandasMaterializer.override
    def _build_model_matrix(self, spec: ModelSpec, drop_rows: Sequence[int]) -> ModelMatrix:
        """Check the matrix's size and build it. By now every factor has been evaluated, but no products of factors."""
        factors = {
            name: factor.values
            for name, factor in self.factor_cache.items()
            if factor.metadata.kind.value != "constant"
        }
        if not spec.structure:
            check_columns(spec.formula, {name: _width(values) for name, values in factors.items()}, self.nrows)
        # formulaic and pandas only warn of a value that is none of the categories, and its row gets no category.
        with ignoring(DataMismatchWarning), ignoring(Warning, "Constructing a Categorical"):
            matrix = super()._build_model_matrix(spec, drop_rows)
        for name, (_, state) in matrix.model_spec.encoder_state.items():
            if "categories" in state:
                values = pd.Series(pd.Series(factors[name].__wrapped__).unique(), dtype=object)
                if len(unseen := values[~values.isin(state["categories"])]):
                    raise DataError(
                        f"Term {name!r} has the value {listing(unseen)}, outside of its categories "
                        f"({listing(state['categories'], 12)}). Correct the values or the term."
                    )
        return matrix

    @PandasMaterializer.override
    def _encode_numerical(
        self, values: Any, metadata: Any, encoder_state: dict[str, Any], spec: ModelSpec, drop_rows: Sequence[int]
    ) -> Any:
        """As floats, so that an interaction of integers cannot overflow."""
        return as_floats(super()._encode_numerical(values, metadata, encoder_state, spec, drop_rows))


def model_matrix(spec: Formula | ModelSpec, frame: pd.DataFrame, context: Mapping[str, object]) -> ModelMatrix:
    """The matrix of a formula's terms, or of the specification that an earlier call learnt."""
    with np.errstate(all="ignore"):
        materializer = _Materializer(frame, context={"bs": _bs, **context, **HELPERS})
        return materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
