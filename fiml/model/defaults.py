"""The parameters that lavaan adds to a model, and the values at which it fixes them."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, permutations

from fiml.common.errors import FimlError, check_choice
from fiml.model.relation import Relation
from fiml.model.syntax import Syntax

AUTO = ("var", "fix.first", "fix.single", "cov.lv.x", "cov.y", "int.ov.free", "int.lv.free")
PATHS = ("=~", "~", "<~")


@dataclass(frozen=True)
class Defaults:
    std_lv: bool = False
    growth: bool = False
    group_equal: Sequence[str] = ()
    group_partial: Sequence[str] = ()
    auxiliary: Sequence[str] = ()
    auto: Sequence[str] | None = None
    orthogonal: bool = False

    def __post_init__(self) -> None:
        for addition in self.auto or ():
            check_choice("auto", addition, AUTO)
        if self.growth and self.auto is not None:
            raise FimlError("growth=True stands for one choice of auto=, so give only one of the two.")

    @property
    def additions(self) -> set[str]:
        """The kinds of default parameter to add: those in `auto`, or else those of lavaan's sem() or growth()."""
        return set(AUTO) - {"int.ov.free" if self.growth else "int.lv.free"} if self.auto is None else set(self.auto)

    @property
    def chosen(self) -> list[str]:
        """The options that were given."""
        return [name for name, value in vars(self).items() if value or (name == "auto" and value is not None)]


def with_default_relations(syntax: Syntax, defaults: Defaults, order: Sequence[str]) -> list[Relation]:
    """Return the model's relations together with the default variances, covariances and intercepts.

    Every variable gets a variance and an intercept, even if they are then fixed at 0. The two sides of a covariance
    follow `order`.
    """
    roles, rank = syntax.roles, {name: index for index, name in enumerate(order)}
    endogenous = [name for name in roles.observed if name not in roles.exogenous]
    covarying = {"cov.lv.x": roles.free_factors, "cov.y": roles.outcomes}
    extra = [
        *((name, "~~", name) for name in (*endogenous, *roles.latent)),
        *(
            (a, "~~", b)
            for kind, some in covarying.items()
            if kind in defaults.additions
            for a, b in combinations(some, 2)
        ),
        *((a, "~~", b) for i, a in enumerate(roles.exogenous) for b in roles.exogenous[i:]),
        *_product_covariances(syntax),
        *((name, "~1", "") for name in (*roles.observed, *roles.latent)),
    ]
    for i, name in enumerate(defaults.auxiliary):
        extra += [(other, "~~", name) for other in (*roles.observed, *defaults.auxiliary[: i + 1])]
        extra.append((name, "~1", ""))
    relations: dict[tuple[str, str, str], Relation] = {}
    for r in [*syntax.relations, *(Relation(*key) for key in extra)]:
        if r.op == "~~" and rank[r.lhs] > rank[r.rhs]:
            r = replace(r, lhs=r.rhs, rhs=r.lhs)
        relations.setdefault((r.lhs, r.op, r.rhs), r)
    return list(relations.values())


def _product_covariances(syntax: Syntax) -> Iterator[tuple[str, str, str]]:
    """Yield a covariance between each product term and every disturbance that feeds into its parts.

    Without these, even a true model would not fit.
    """
    roles = syntax.roles
    for product in (name for name in roles.exogenous if name in syntax.products):
        arrows = [(r.lhs, r.rhs) if r.op == "=~" else (r.rhs, r.lhs) for r in syntax.relations if r.op in PATHS]
        sources = list(syntax.products[product])
        for name in sources:  # the list grows, until it holds every cause
            sources += {cause: None for cause, effect in arrows if effect == name and cause not in sources}
        disturbed = {*roles.observed, *roles.latent} - {*roles.predictors, *roles.composites}
        yield from ((name, "~~", product) for name in sources if name in disturbed)


def fixed_by_default(syntax: Syntax, defaults: Defaults, equal: Sequence[str]) -> dict[str, float]:
    """Return the values at which the defaults fix parameters, by row key.

    `equal` lists what this group holds equal to the first, which may free its factors' variances and means. The values
    for loadings and factor variances apply even where the user names the row.
    """
    roles, additions = syntax.roles, defaults.additions
    loadings, factors = (
        [r for r in syntax.relations if r.op == "=~"],
        [name for name in roles.latent if name not in roles.composites],
    )
    modelled = [name for name in roles.observed if name not in roles.predictors]
    fixed: dict[str, float] = {}
    if not defaults.std_lv and "fix.first" in additions:
        fixed |= {f"{r.lhs}=~{r.rhs}": 1.0 for r in {r.lhs: r for r in reversed(loadings)}.values()}
    elif defaults.std_lv and ("loadings" not in equal or "lv.variances" in equal):
        fixed |= {f"{name}~~{name}": 1.0 for name in factors}
    frees_means = "intercepts" in equal and "means" not in equal
    no_variance, no_intercept = list(roles.composites), [] if frees_means else list(roles.composites)
    if "var" not in additions:
        no_variance += modelled if defaults.std_lv else [*modelled, *factors]
    elif "fix.single" in additions:
        indicators, measured = Counter(r.lhs for r in loadings), Counter(r.rhs for r in loadings)
        no_variance += [r.rhs for r in loadings if indicators[r.lhs] == 1 == measured[r.rhs]]
    if "int.ov.free" not in additions:
        no_intercept += modelled
    if "int.lv.free" not in additions and not frees_means:
        no_intercept += factors
    zeros = [*(f"{name}~~{name}" for name in no_variance), *(f"{name}~1" for name in no_intercept)]
    if defaults.orthogonal:
        zeros += [f"{a}~~{b}" for a, b in permutations(roles.latent, 2)]
    named = {f"{r.lhs}{r.op}{r.rhs}" for r in syntax.relations}
    named |= {f"{r.rhs}~~{r.lhs}" for r in syntax.relations if r.op == "~~"}
    return fixed | {key: 0.0 for key in zeros if key not in named}
