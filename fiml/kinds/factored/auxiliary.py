"""A factored model with further columns, which help to impute and leave the model's own equations as they are."""

from collections.abc import Sequence
from dataclasses import replace

from fiml.fitting.settings import Settings
from fiml.model.relation import Relation
from fiml.model.syntax import Syntax
from fiml.model.table import ParameterTable


def with_auxiliary(
    syntax: Syntax, settings: Settings, table: ParameterTable, own: Sequence[str], auxiliary: Sequence[str]
) -> tuple[Syntax, Settings]:
    """Regress each auxiliary column on the model's `own` columns and on the earlier ones (Lüdtke et al. 2020).

    `table` is the model's without them. Its outcomes now predict, so their default covariances are written out.
    """
    # Normal columns come last, where they can be integrated in closed form.
    ordered = sorted(auxiliary, key=lambda name: name not in settings.family)
    added = [(name, "~", source) for place, name in enumerate(ordered) for source in (*own, *ordered[:place])]
    pairs = dict.fromkeys((row.lhs, row.rhs) for row in table.rows if row.op == "~~" and not row.is_variance)
    relations, line = list(syntax.relations), max(relation.line for relation in syntax.relations) + 1
    for block in range(max(len(syntax.blocks), 1)):
        of_block = syntax.block(block)
        written = [{one.lhs, one.rhs} for one in of_block.relations if one.op == "~~"]
        defaults = [(a, "~~", b) for a, b in pairs if {a, b} <= {*of_block.roles.outcomes} and {a, b} not in written]
        relations += [Relation(*key, line=line, block=block) for key in (*defaults, *added)]
    without_outcomes = replace(settings.defaults, auto=sorted(settings.defaults.additions - {"cov.y"}))
    return replace(syntax, relations=relations), replace(settings, defaults=without_outcomes)
