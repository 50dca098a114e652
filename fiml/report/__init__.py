"""Reports. A fit becomes one `Document`, which each format then sets in its own way."""

EXTENSIONS = {
    ".txt": "text",
    ".md": "markdown",
    ".html": "html",
    ".htm": "html",
    ".tex": "latex",
    ".csv": "csv",
    ".json": "json",
    ".xlsx": "xlsx",
    ".dot": "dot",
    ".gv": "dot",
}
FORMATS = tuple(dict.fromkeys(EXTENSIONS.values()))
