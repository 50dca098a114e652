"""What a report says of a normal model's tests of fit."""

from collections.abc import Iterator

import numpy as np

from fiml.data.stacks import cluster_count
from fiml.fitting.diagnosis import FEW_CLUSTERS
from fiml.kinds.normal.measures import NormalMeasures
from fiml.kinds.normal.score_test import ScoreTests
from fiml.report.numbers import rmsea_phrase, test_phrase
from fiml.report.words import Words


class NormalWords(Words):
    assumption = "missing at random, and the variables multivariate normal"

    def tests(self, figures: dict[str, float], criteria: str) -> Iterator[str]:
        fit = self.fit
        solution = fit.solution
        assert isinstance(fit.measures, NormalMeasures)
        if scored := figures["chisq.score"] >= 0:
            weak = solution.errors == "cluster" and cluster_count(solution.rows) < FEW_CLUSTERS
            kind = "" if not solution.is_robust else "robust "
            power = "; with so few clusters it has little power" if weak else ""
            yield f"{kind}score test {test_phrase(figures, '.score')}{power}"
        elif obstacle := ScoreTests(solution).obstacle:
            yield f"no score test, because {obstacle}"
        if fit.measures.failure:
            yield f"{'other ' if scored else ''}measures are missing, because {fit.measures.failure}; {criteria}"
            return
        suffix = ".scaled" if figures.get("chisq.scaled", np.nan) >= 0 else ""
        yield f"likelihood-ratio {'scaled ' if suffix else ''}chi-square {test_phrase(figures, suffix)}; {criteria}"
        cfi, tli = figures["cfi" + suffix], figures["tli" + suffix]
        yield f"CFI {cfi:.3f}, TLI {tli:.3f}, RMSEA {rmsea_phrase(figures, suffix)}, SRMR {figures['srmr']:.3f}"
        if not suffix and (reason := fit.measures.scaling_failure):
            yield f"those are not scaled, because {reason}"
        if fit.measures.chisq_is_inflated:
            yield "in so small a sample the likelihood ratio and its indices are approximate, and too harsh"
            if figures.get("rmsea.score", np.nan) >= 0:
                yield f"by the score test, RMSEA {rmsea_phrase(figures, '.score')}"
