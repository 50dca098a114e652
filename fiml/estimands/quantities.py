"""What a user's function sees of a model."""

from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.estimands.model_at import ModelAt


class Quantities:
    """What the function given to `derive` receives.

    `q["a"]` is a label or a defined name, and `q["y~x"]` a row of the table; `q["y~x.g2"]` is that row in the
    second group. The methods give moments that the model implies, for observed and latent variables alike.
    With groups, they need `group=`.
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

    def mean(self, variable: str, group: object = None) -> Any:
        """A variable's mean."""
        return self._model.mean(variable, group)

    def cov(self, first: str, second: str, group: object = None) -> Any:
        """The covariance of two variables."""
        return self._model.cov(first, second, group)

    def var(self, variable: str, group: object = None) -> Any:
        """A variable's total variance."""
        return self._model.var(variable, group)

    def sd(self, variable: str, group: object = None) -> Any:
        """A variable's standard deviation."""
        return self._model.sd(variable, group)

    def cor(self, first: str, second: str, group: object = None) -> Any:
        """The correlation of two variables."""
        return self._model.cor(first, second, group)

    def effect(self, source: str, target: str, group: object = None) -> Any:
        """The total effect of one variable on another, along every directed path."""
        return self._model.effect(source, target, group)
