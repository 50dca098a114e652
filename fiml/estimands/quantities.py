"""What a user's function sees of a model."""

from typing import Any

from fiml.common.errors import FimlError
from fiml.common.words import suggestion
from fiml.estimands.model_at import ModelAt


class Quantities:
    """The parameters and implied moments of a model, as the function given to `derive` receives them.

    `q["a"]` is the parameter or defined quantity with that label, and `q["y~x"]` is a row of the table. `q["y~x.g2"]`
    is that row in the second group, and `q["y~x.l2"]` at level 2. The methods give moments that the model implies, for
    observed and latent variables alike.

    Examples:
        >>> import fiml
        >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
        >>> table = fit.derive(lambda q: {"per_sd": q["chl~bmi"] * q.sd("bmi")})
        >>> table["estimate"].round(1).tolist()
        [29.8]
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
        """Give the mean of a variable.

        Args:
            variable: The name of an observed or latent variable.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The mean that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"mean": q.mean("chl")})["estimate"].round(2).tolist()
            [194.34]
        """
        return self._model.mean(variable, self._block(group, level, variable))

    def cov(self, first: str, second: str, group: object = None, level: int | None = None) -> Any:
        """Give the covariance of two variables.

        Args:
            first: The name of one variable.
            second: The name of the other.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The covariance that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"cov": q.cov("bmi", "chl")})["estimate"].round(1).tolist()
            [51.3]
        """
        return self._model.cov(first, second, self._block(group, level, first, second))

    def var(self, variable: str, group: object = None, level: int | None = None) -> Any:
        """Give the total variance of a variable, explained and residual together.

        Args:
            variable: The name of an observed or latent variable.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The variance that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"var": q.var("chl")})["estimate"].round(1).tolist()
            [1956.0]
        """
        return self._model.var(variable, self._block(group, level, variable))

    def sd(self, variable: str, group: object = None, level: int | None = None) -> Any:
        """Give the standard deviation of a variable.

        Args:
            variable: The name of an observed or latent variable.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The standard deviation that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"sd": q.sd("chl")})["estimate"].round(2).tolist()
            [44.23]
        """
        return self._model.sd(variable, self._block(group, level, variable))

    def cor(self, first: str, second: str, group: object = None, level: int | None = None) -> Any:
        """Give the correlation of two variables.

        Args:
            first: The name of one variable.
            second: The name of the other.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The correlation that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"cor": q.cor("bmi", "chl")})["estimate"].round(2).tolist()
            [0.27]
        """
        return self._model.cor(first, second, self._block(group, level, first, second))

    def effect(self, source: str, target: str, group: object = None, level: int | None = None) -> Any:
        """Give the total effect of one variable on another, summed over every directed path.

        Args:
            source: The name of the cause.
            target: The name of the outcome.
            group: The name of the group. It is needed if there are several.
            level: In a two-level model, 1 for within clusters or 2 for between them. It is needed for a variable that
                is at both levels.

        Returns:
            The total effect that the model implies, as a scalar that can be used in arithmetic.

        Examples:
            >>> import fiml
            >>> fit = fiml.fit("chl ~ age + bmi", fiml.datasets.load("nhanes"))
            >>> fit.derive(lambda q: {"effect": q.effect("bmi", "chl")})["estimate"].round(2).tolist()
            [6.94]
        """
        return self._model.effect(source, target, self._block(group, level, source, target))

    def _block(self, group: object, level: int | None, *names: str) -> object:
        return self._model.block_for(group, level, names)
