import base64
import csv
import io
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text

import fiml
from fiml.cli import main
from fiml.common.front import record_of
from fiml.model.kind import Feature
from fiml.report.numbers import width
from tests.support import GALLERY, MEDIATION, gallery_arguments, normal_frame

NAMES = ["<script>alert(1)</script>", "50%_x & {y}", "=SUM(A1)", r"$\frac$ | ^#~"]


@pytest.fixture(scope="module")
def awkward():
    return fiml.fit(fiml.Model().regress(NAMES[0], on=NAMES[1:]), normal_frame(NAMES, 40, 0, missing=0.1))


def test_the_text_report_says_what_was_done(nhanes):
    report = str(fiml.fit(MEDIATION, nhanes))
    for part in ("25 used, 0 dropped", "4 patterns", "95% t intervals", "Methods:", "missing at random"):
        assert part in " ".join(report.split())
    assert re.search(r"bmi ~ age \(a\) +-2.411 +1.140 +0.32 +14.4 +.052 +-4.849 +0.027", report)


def test_text_fits_100_columns_and_keeps_digits_at_any_scale():
    names = ["a" * 120, "身長" * 30, "c"]
    data = normal_frame(names, 40, 0, missing=0.1) * [1e9, 1e-7, 1] + [0, 0, 1e9]
    report = fiml.fit(fiml.Model().regress(names[0], on=names[1:]), data).report()
    assert max(map(width, report.splitlines())) <= 100
    assert not re.search(r" -?0\.000 ", report)


def test_html_keeps_names_as_text(awkward):
    class Collector(HTMLParser):
        def __init__(self):
            super().__init__()
            self.tags, self.text = [], ""

        def handle_starttag(self, tag, attrs):
            self.tags.append((tag, dict(attrs)))

        def handle_data(self, data):
            self.text += data

    for html in (awkward._repr_html_(), awkward.report("html")):
        page = Collector()
        page.feed(html)
        assert "script" not in dict(page.tags)
        assert all(name in page.text for name in NAMES)
    images = [attrs["src"] for tag, attrs in page.tags if tag == "img"]
    assert len(images) == 3
    assert not any(b"<script" in base64.b64decode(image.removeprefix("data:image/svg+xml;base64,")) for image in images)


def test_latex_escapes_names(awkward, tmp_path):
    latex = awkward.report("latex")
    assert r"50\%\_x \& \{y\}" in latex
    assert r"\frac" not in latex
    if shutil.which("pdflatex"):
        (tmp_path / "a.tex").write_text(
            rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{chr(10)}{latex}\end{{document}}"
        )
        subprocess.run(["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_markdown_and_csv_keep_names_as_text(awkward):
    markdown = awkward.report("markdown")
    assert "<script>" not in markdown
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in markdown.splitlines() if line.startswith("|")} == {9}
    rows = list(csv.reader(io.StringIO(awkward.report("csv"))))
    assert rows[2][:3] == [NAMES[0], "~", "'=SUM(A1)"]
    assert float(rows[2][5]) == awkward.table().estimate[1]


def test_json_is_strict_and_has_a_version(awkward, tmp_path):
    awkward.save(tmp_path / "fit.json", interval="z")
    content = json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert (content["version"], content["n"], content["parameters"][0]["df"]) == (1, 40, "inf")
    assert [row["estimate"] for row in content["parameters"]] == list(awkward.table().estimate)


def assert_legible(figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    drawn, draw = [], Text.draw
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Text, "draw", lambda text, renderer: (drawn.append(text), draw(text, renderer)))
        figure.draw(renderer)
    boxes = {
        text: text.get_window_extent(renderer).padded(-0.5) for text in drawn if text.get_visible() and text.get_text()
    }
    assert boxes
    for (one, first), (other, second) in combinations(boxes.items(), 2):
        assert not first.overlaps(second), (one, other)
    for text, box in boxes.items():
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max), text
    pixels = np.asarray(renderer.buffer_rgba())[..., :3].astype(int)
    assert np.ptp(pixels, axis=2).max() == 0, "not grey"


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_every_figure_of_every_gallery_model_is_legible(path, monkeypatch):
    fits = []
    monkeypatch.setattr(fiml.Fit, "report", lambda fit, *_, **__: fits.append(fit) or "")
    assert main(gallery_arguments(path)) == 0
    (fit,) = fits
    row = fit.table().query("se > 0").iloc[0]
    name = row.lhs + row.op + row.rhs + ".g1" * bool(row.group) + ".l1" * ("level" in row)
    if Feature.PATH_DIAGRAM in record_of(fit).solution.kind.offers:
        assert_legible(fiml.plot.path_diagram(fit))
        assert_legible(fiml.plot.path_diagram(fit, standardized=True))
    assert_legible(fiml.plot.forest(fit, ["z", "t"]))
    assert_legible(fiml.plot.patterns(fit))
    assert_legible(fiml.plot.root_curves(fit, name))
    if "--ordered" in gallery_arguments(path):
        assert_legible(fiml.plot.category_curves(fit))
    assert_legible(fiml.plot.coverage(fit.check_coverage(["z", "t"], replications=10, seed=1)))


def test_figures_show_names_and_limits_as_they_are(awkward):
    figure = fiml.plot.forest(awkward)
    assert_legible(figure)
    assert [axes.texts[0].get_text() for axes in figure.axes] == [f"{NAMES[0]} ~ {name}" for name in NAMES[1:]]
    np.testing.assert_allclose(figure.axes[0].lines[-2].get_xdata(), awkward.table("rstar")[["lower", "upper"]].iloc[0])
    assert_legible(fiml.plot.path_diagram(awkward))
