"""Figures, in black and grey. Each function returns a matplotlib `Figure`; keep it with `savefig`."""

from fiml.common.errors import import_extra

import_extra("matplotlib", "plot", "Drawing figures")

from fiml.plot.categories import category_curves  # noqa: E402
from fiml.plot.intervals import coverage, forest, root_curves  # noqa: E402
from fiml.plot.missing import patterns  # noqa: E402
from fiml.plot.paths import path_diagram  # noqa: E402
from fiml.plot.shifts import sensitivity  # noqa: E402

__all__ = ["category_curves", "coverage", "forest", "path_diagram", "patterns", "root_curves", "sensitivity"]
