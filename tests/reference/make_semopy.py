"""Writes semopy's own table of estimates. From the repository's root: python tests/reference/make_semopy.py"""

from pathlib import Path

import fiml

MODEL = "visual =~ x1 + x2 + x3\ntextual =~ x4 + x5 + x6\ntextual ~ visual"

if __name__ == "__main__":
    import semopy

    # semopy's Model leaves the means out, and is exact maximum likelihood only on complete rows.
    model = semopy.Model(MODEL)
    model.fit(fiml.datasets.load("holzinger_holes").dropna(), solver="SLSQP", options={"ftol": 1e-14})
    model.inspect().to_csv(Path(__file__).with_name("semopy_inspect.csv"), index=False)
