"""Notes on the rows of a table whose limits are known, by simulation, to be only approximate."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from fiml.estimands.estimand import Estimand
from fiml.estimands.model_at import model_at
from fiml.estimands.wald_scales import SCALES
from fiml.information.estimates import Estimates
from fiml.information.missing_information import MIN_DF
from fiml.information.notes import add_note
from fiml.information.running_off import INFINITE
from fiml.information.solution import Solution
from fiml.information.uncertainty import uncertainty_of
from fiml.intervals.records import Limits, Options
from fiml.model.table import ParameterTable
from fiml.numerics.arrays import Array, outer, quadratic

TOO_FEW = "approximate: with so few {}, a variance's limits are too low"
CURVED = "approximate: far from linear in the parameters here"
LEVEL = 'no limits: its gradient is 0 at the estimates. Try interval="profile"'
ONE_LIMIT = 'interval="profile" gives its one limit'
CONSERVATIVE = "approximate, and conservative if it is a product of two paths near 0"
MIRRORED = "its sign is not identified"
ENOUGH_CLUSTERS = 50
POOR_COVERAGE = 0.925
MOST_CURVATURE = 0.2  # a product reaches this when both factors are 3.5 standard errors from 0
NEARLY_LEVEL = 0.4  # and this when both are within 1.8
NO_SLOPE = 1e3
NEAR_MIRROR = 5  # standard errors
AFFORDABLE = 2e10  # estimands times parameters cubed


@np.errstate(all="ignore")
def variance_coverage(rows: Array, k: Array) -> Array:
    """The coverage of the 95% t interval for a residual variance, whose ML estimate is too small by k / rows."""
    df = np.maximum(rows - k, 0.5)
    reach = special.stdtrit(np.maximum(df, MIN_DF), 0.975) * np.sqrt(2 / rows) / 3
    return special.chdtr(df, rows / np.maximum(1 - reach, 0) ** 3) - special.chdtr(df, rows / (1 + reach) ** 3)


@np.errstate(all="ignore")
def add_cautions(limits: Limits, estimates: Estimates, solution: Solution, options: Options) -> None:
    """Add notes to one table's limits that are only approximate, and blank those that are meaningless.

    With imputations, the first one's fit stands for all.
    """
    methods, varies, of_kind = limits.methods(options), estimates.se > 0, uncertainty_of(solution)

    def by(*names: str) -> Array:
        return np.logical_or.reduce([methods == name for name in names])

    poor = variance_coverage(estimates.rows, estimates.k) < POOR_COVERAGE
    poor &= varies & (estimates.scales == "variance") & ~by("rstar", "jackknife")
    for place in np.flatnonzero(poor[0]).tolist():
        add_note(
            limits.note,
            (np.zeros(1, int), np.array([place])),
            TOO_FEW.format(of_kind.unit_name(estimates.estimands[place])),
        )
    for method in dict.fromkeys(methods[0].tolist()):
        for flags, caution in of_kind.cautions(estimates.estimands, method):
            add_note(limits.note, varies & flags & by(method), caution)
    if not solution.is_robust:
        add_note(limits.note, (estimates.note == INFINITE) & ~by("profile", "rstar"), ONE_LIMIT)
    wald = by("t", "z", "jackknife")
    # A constraint can fix an estimand too; but a gradient of 0 alone makes no constant.
    gradientless = ~estimates.gradient[0].any(axis=1)
    curvature = _second_order_sd(solution, estimates.estimands, gradientless | varies[0]) / estimates.se
    level = (curvature > NO_SLOPE) & (wald | ~varies) & (wald | ~(limits.upper > limits.lower))
    spans_zero = (limits.lower < 0) & (limits.upper > 0) & np.isfinite(limits.upper - limits.lower)
    add_note(limits.note, wald & (curvature > MOST_CURVATURE) & ~level, CURVED)
    add_note(limits.note, ~wald & (curvature > NEARLY_LEVEL) & spans_zero, CONSERVATIVE)
    add_note(limits.note, level, LEVEL)
    if (mirrored := is_mirrored(solution.table, estimates.estimands)).any():
        se = np.sqrt(quadratic(estimates.gradient[:1], solution.observed_cov[:1]))
        mirrored = mirrored & (np.abs(estimates.estimate) < NEAR_MIRROR * se)
        add_note(limits.note, mirrored & by("profile", "rstar"), MIRRORED)
        add_note(limits.note, mirrored & ~by("profile", "rstar"), f"approximate: {MIRRORED}")
        # At 0 no row has any influence on such a path, and a standard error that is made of influences vanishes.
        collapsed = mirrored & (wald | by("montecarlo")) & (estimates.se < se / 2)
        add_note(
            limits.note, collapsed, "no limits: near 0, no single row influences it, so its standard error collapses"
        )
        level |= collapsed
    for figures in (limits.statistic, limits.p_value, limits.lower, limits.upper):
        figures[level] = np.nan


def _second_order_sd(solution: Solution, estimands: Sequence[Estimand], wanted: Array) -> Array:
    """The standard deviation of the second-order term that the delta method leaves out.

    It is computed for indirect and total effects and for whatever the user defined, on the scale of its limits. It is 0
    for the rest, whose scales allow for their curvature.
    """
    free_form = [
        estimand.row is None and estimand.op in (":=", "indirect", "total") and bool(SCALES[estimand.scale].bend)
        for estimand in estimands
    ]
    places, sd = np.flatnonzero(np.array(free_form, bool) & wanted), np.zeros(len(estimands))
    if not len(places) or len(places) * solution.point.shape[1] ** 3 > AFFORDABLE:
        return sd
    for place in places.tolist():
        # A new model for each estimand, since the Hessians that it caches are large.
        model = model_at(solution.coordinates, solution.point[:1], 2)
        jet, bend = model.jet(estimands[place].function(model)), SCALES[estimands[place].scale].bend
        assert jet.hessian is not None and jet.gradient is not None and bend is not None
        hessian = jet.hessian + bend(jet.value)[:, None, None] * outer(jet.gradient, jet.gradient)
        if np.abs(hessian).max() > 1e-9:
            bent = hessian[0] @ solution.observed_cov[0]
            sd[place] = np.sqrt((bent * bent.T).sum() / 2)
    return sd


def is_mirrored(table: ParameterTable, estimands: Sequence[Estimand]) -> Array:
    """Flag the paths whose negative fits equally well, as in a twin model.

    Such a path is all that leaves its factors, so reversing the sign of those factors changes nothing else.
    """
    if not table.latent:
        return np.zeros(len(estimands), bool)
    cells = table.cells
    present, size = (cells.free >= 0) | (cells.fixed != 0), len(table.position)
    source, target = (cells.group * size + end for end in (cells.source, cells.target))
    leaving = present & cells.is_path & (cells.source > len(table.observed)) & (cells.source <= len(table.variables))
    some_path = np.full(len(table.blocks) * size, -1)
    some_path[source[leaving]] = cells.free[leaving]
    some_path[source[leaving & (some_path[source] != cells.free)]] = -1  # the factor has other outgoing paths too
    names = set()
    for free in set(some_path[some_path >= 0].tolist()):
        turned = np.zeros(len(table.blocks) * size, bool)
        turned[source[leaving & (cells.free == free)]] = True
        if np.array_equal(present & (turned[source] != turned[target]), cells.free == free):
            names |= {(row.lhs, row.op, row.rhs, table.blocks[row.group]) for row in table.parameters[free]}
    return np.array([estimand[:4] in names for estimand in estimands], bool)
