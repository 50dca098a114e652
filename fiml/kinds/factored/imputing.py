"""Imputing from a factored model: draw its parameters, and then what each row lacks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fiml.common.errors import FimlError, warn, warn_of_no_effect
from fiml.common.words import listing
from fiml.data.source import Source
from fiml.fitting.fitted import Fitted, fit_by
from fiml.fitting.prepare import preparation_of
from fiml.fitting.search import estimates_of
from fiml.imputation import hamiltonian
from fiml.imputation.by_model import ModelImputer, columns_of
from fiml.imputation.columns import NOMINAL, Column
from fiml.imputation.records import DIAGNOSTICS, WORST_R_HAT, Completion, Plan
from fiml.kinds.factored.auxiliary import with_auxiliary
from fiml.kinds.factored.integrand import FactoredIntegrand
from fiml.kinds.factored.parameter_posterior import ParameterPosterior
from fiml.kinds.factored.prior import Prior
from fiml.kinds.factored.row_posterior import RowPosterior
from fiml.kinds.factored.uncertainty import integrand_of
from fiml.kinds.factored.variables import GIVEN, NORMAL, Variable
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array
from fiml.numerics.batches import Streams

TYPICAL_ROWS = 2_000  # about the most that set the scale of a group's prior


class FactoredImputer(ModelImputer):
    def complete(self, source: Source, plan: Plan) -> Completion:
        fitted, (rng,) = self._fitted(source), Streams.seeded(plan.seed, [0]).generators
        solution, sample, integrand = fitted.solution, fitted.sample, integrand_of(fitted.solution)
        start = _start(fitted, plan.method)
        if plan.method == "posterior":
            thetas, diagnostics, notes = posterior_draws(fitted, start, plan, rng)
        else:
            thetas, diagnostics, notes = np.tile(start, (plan.m, 1)), pd.DataFrame([], columns=DIAGNOSTICS), []
        equations, rows = integrand.equations, sample.rows
        given = equations.variable_values(dict(zip(sample.variables, rows.values.T, strict=True)))
        observed = np.flatnonzero(~integrand.is_latent)
        values = np.tile(given[:, observed], (plan.m, 1, 1))
        for group, inputs in enumerate(solution.coordinates.inputs(solution.coordinates.point(thetas))):
            lacking = np.flatnonzero((rows.group == group) & np.isnan(rows.values).any(axis=1))
            donors = rows.values[rows.used & (rows.group == group)]
            for number, drawn in enumerate(_draws(integrand, rows.values[lacking], donors, inputs.array, rng)):
                values[number, lacking] = drawn[:, observed]
        variables = [equations.variables[place] for place in observed]
        columns = list(map(_column, variables, given[:, observed].T, values.transpose(2, 0, 1)))
        imputed: dict[str, list[str]] = {}
        for variable, column in zip(variables, columns, strict=True):
            if variable.family != GIVEN and column.missing.any():
                imputed.setdefault(variable.family, []).append(variable.name)
        laws = "; ".join(f"{listing(names, 30)} as {family}" for family, names in imputed.items())
        mark = {"normal": imputed.get(NORMAL, []), "model": _record(self.syntax, solution.table)}
        return Completion(columns, values, diagnostics, [f"The model imputed {laws}."] * bool(laws) + notes, mark)

    def _fitted(self, source: Source) -> Fitted:
        syntax, settings, own = self.syntax, self.settings, columns_of(self.syntax)
        if self.auxiliary:
            alone = replace(settings, family={name: one for name, one in settings.family.items() if name in own})
            table = preparation_of(syntax, alone).prepare(source)[0].table
            syntax, settings = with_auxiliary(syntax, settings, table, own, self.auxiliary)
        return fit_by(preparation_of(syntax, settings).search(source))


def _start(fitted: Fitted, method: str) -> Array:
    """The ML estimates or, where a predictor separates an outcome so that there are none, the starting values."""
    solution, search = fitted.solution, fitted.search
    if fitted.converged and fitted.identified:
        for caveat in fitted.caveats:
            warn(caveat if caveat in fitted.sample.caveats else f"In the imputation model: {caveat}")
        return estimates_of(solution)
    if method == "ml" or fitted.converged or not solution.table.ratios:
        raise FimlError(" ".join(["The imputation model cannot be estimated.", *fitted.caveats]))
    for caveat in fitted.sample.caveats:
        warn(caveat)
    warn(
        "The imputation model has no ML estimates, as happens when a predictor separates an outcome's values. Only a "
        "weak prior keeps its slopes finite. To see which they are, fit the model with fiml.fit."
    )
    return search.start(search.data.pairwise_moments())


def posterior_draws(
    fitted: Fitted, start: Array, plan: Plan, rng: np.random.Generator
) -> tuple[Array, pd.DataFrame, list[str]]:
    """Return the parameters of each imputation, the diagnostics of their chains, and notes."""
    solution, priors = fitted.solution, list(_priors(fitted, start, plan.prior_df, rng))
    if plan.prior_df != 2 and not priors[0].uses_df:
        warn_of_no_effect(["prior_df"], "this model has no residual variance but those of factors and their outcomes")
    posterior = ParameterPosterior(solution, priors, start)
    sampled, records = hamiltonian.sample(posterior, posterior.size, plan.m, rng), []
    if sampled.r_hat is not None:
        equations, table = integrand_of(solution).equations, solution.table
        records = [
            (equations.variables[equations.owner[row.target]].name, table.blocks[row.group].group, r_hat, sampled.gap)
            for (row, *_), r_hat in zip(table.parameters, sampled.r_hat.tolist(), strict=True)
        ]
    diagnostics = pd.DataFrame(records, columns=DIAGNOSTICS).groupby(DIAGNOSTICS[:2], sort=False, as_index=False).max()
    if len(unsettled := diagnostics[diagnostics["r_hat"] > WORST_R_HAT]):
        warn(
            f"The draws of the parameters have not settled for {listing(unsettled['variable'].unique())} (R-hat up to "
            f"{unsettled['r_hat'].max():.2f}). Simplify the model, or name fewer columns in variables=."
        )
    notes = [f"The parameters were drawn without the constraint {listing(posterior.relaxed)}."] * bool(
        posterior.relaxed
    )
    return posterior.theta(posterior.calibrated(sampled.points)), diagnostics, notes


def _priors(fitted: Fitted, theta: Array, prior_df: float, rng: np.random.Generator) -> Iterator[Prior]:
    """Each group's prior, which is scaled by its terms' values in one completion of its rows."""
    integrand, coordinates, rows = integrand_of(fitted.solution), fitted.solution.coordinates, fitted.sample.rows
    equations = integrand.equations
    for group, inputs in enumerate(coordinates.inputs(coordinates.point(theta[None]))):
        own = rows.values[rows.used & (rows.group == group)]
        values = RowPosterior(integrand, own[:: len(own) // TYPICAL_ROWS + 1]).draw(inputs.array[0], rng)
        terms = equations.term_values(np, equations.column_values(np, values))
        yield Prior(equations, terms, inputs.jacobian[0].any(axis=0), prior_df)


def _draws(
    integrand: FactoredIntegrand, columns: Array, donors: Array, inputs: Array, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield the variables' values in these rows, at each row of `inputs`.

    A row with no value at all lacks even the predictors that have no equation, and takes them from one of the `donors`.
    """
    equations, posterior = integrand.equations, None
    is_given = ~equations.is_modelled[[equations.owner[name] for name in integrand.observed]]
    empty = np.flatnonzero(np.isnan(columns[:, is_given]).any(axis=1))
    for own in inputs if len(columns) else ():
        if posterior is None or len(empty):
            columns[np.ix_(empty, is_given)] = rng.choice(donors, len(empty))[:, is_given]
            posterior = RowPosterior(integrand, columns)
        yield posterior.draw(own, rng)


def _column(variable: Variable, given: Array, imputed: Array) -> Column:
    """The variable as a column. Values that came from donors become categories, in place, so as to keep their type."""
    if variable.values:
        return Column(variable.name, given, NOMINAL, tuple(map(str, variable.values)))
    if variable.family != GIVEN or not np.isnan(given).any():
        return Column(variable.name, given)
    distinct = np.unique(given[~np.isnan(given)])
    given, imputed[:] = (np.where(np.isnan(own), np.nan, np.searchsorted(distinct, own)) for own in (given, imputed))
    return Column(variable.name, given, NOMINAL, tuple(map(str, distinct)))


def _record(syntax: Syntax, table: ParameterTable) -> dict[str, Any]:
    """What `pool` needs to tell whether an analysis has a term that this model lacks."""
    lines = [line for line in syntax.relations if line.op in ("~", "=~", "~~") and not line.is_fixed_at_0]
    names = [*columns_of(syntax), *syntax.roles.latent]
    links = {(line.lhs, line.rhs) for line in lines} | {
        (row.lhs, row.rhs) for row in table.rows if row.op == "~~" and row.fixed != 0 and not row.hidden
    }
    outcomes = {line.rhs if line.op == "=~" else line.lhs for line in syntax.relations if line.op in ("~", "=~")}
    return {
        "products": [
            sorted(parts) for name, parts in syntax.products.items() if any(name == line.rhs for line in lines)
        ],
        "variables": names,
        "predictors": [name for name in columns_of(syntax) if name not in outcomes],
        "links": sorted(sorted(pair) for pair in links if pair[0] != pair[1] and {*pair} <= {*names}),
    }
