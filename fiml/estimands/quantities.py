"""What a user's function sees of a model."""

from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import listing, suggestion
from fiml.estimands.model_at import ModelAt


class Quantities:
    """What the function given to `derive` receives.

    `q["a"]` is a label or a defined name, and `q["y~x"]` a row of the table; `q["y~x.g2"]` is that row in the
    second group. The methods give moments that the model implies, for observed and latent variables alike.
    With groups, they need `group=`; and for a variable at two levels, `level=1` or `level=2`. `q["y~x.l2"]` is a
    row of level 2.
    """

    def __init__(self, model: ModelAt) -> None:
        self._model = model

    def __getitem__(self, name: str) -> Any:
        return self._model[name]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        methods = suggestion(name, ("mean", "var", "sd", "cov", "cor", "effect"))
        raise FimlError(f"q.{name} does not exist. A parameter is written q[{name!r}]. {methods}")

    def mean(self, variable: str, group: object = None, level: int | None = None) -> Any:
        """A variable's mean."""
        return self._model.mean(variable, self._block(group, level, variable))

    def cov(self, first: str, second: str, group: object = None, level: int | None = None) -> Any:
        """The covariance of two variables."""
        return self._model.cov(first, second, self._block(group, level, first, second))

    def var(self, variable: str, group: object = None, level: int | None = None) -> Any:
        """A variable's total variance."""
        return self._model.var(variable, self._block(group, level, variable))

    def sd(self, variable: str, group: object = None, level: int | None = None) -> Any:
        """A variable's standard deviation."""
        return self._model.sd(variable, self._block(group, level, variable))

    def cor(self, first: str, second: str, group: object = None, level: int | None = None) -> Any:
        """The correlation of two variables."""
        return self._model.cor(first, second, self._block(group, level, first, second))

    def effect(self, source: str, target: str, group: object = None, level: int | None = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        return self._model.effect(source, target, self._block(group, level, source, target))

    def _block(self, group: object, level: int | None, *names: str) -> object:
        table = self._model.table
        if not table.has_levels:
            if level is not None:
                raise FimlError("level= needs a model with level: blocks.")
            return group
        first = table.group_number(group)
        having = [place for place in (1, 2) if len(table.present(names, first + place - 1)) == len(names)]
        level = {"within": 1, "between": 2}.get(str(level), level)
        if str(level) not in ("1", "2") and (level is not None or len(having) != 1):
            raise FimlError(f"Say at which level {listing(names)} is meant, with level=1 or level=2.")
        return table.groups[first + int(level or having[0]) - 1]
