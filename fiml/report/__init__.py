"""Reports. A fit becomes one `Document`, which each format then sets in its own way."""

EXTENSIONS = {
    ".txt": "text",
    ".md": "markdown",
    ".html": "html",
    ".htm": "html",
    ".tex": "latex",
    ".csv": "csv",
    ".json": "json",
}
FORMATS = tuple(dict.fromkeys(EXTENSIONS.values()))
