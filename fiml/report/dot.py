"""Path diagrams in Graphviz's DOT language."""

from collections.abc import Iterator, Mapping

from fiml.common.words import one_line
from fiml.model.diagram import Diagram, Edge


def as_dot(diagrams: Mapping[str, Diagram]) -> str:
    """The DOT source of these diagrams, which are keyed by title. Each titled one becomes a Graphviz cluster."""
    lines = [
        "// fiml path diagram, version 1",
        "digraph model {",
        "  rankdir=LR; nodesep=0.3; ranksep=0.9; edge [fontsize=10];",
    ]
    for number, (group, diagram) in enumerate(diagrams.items()):
        body = list(_statements(diagram, f"g{number}_"))
        if group:
            body = [f"subgraph cluster_{number} {{", f"  label={_quoted(group)};", *(f"  {line}" for line in body), "}"]
        lines += [f"  {line}" for line in body]
    return "\n".join([*lines, "}"])


def _statements(diagram: Diagram, prefix: str) -> Iterator[str]:
    def edge(start: str, line: Edge, *more: str) -> str:
        attributes = [f"label={_quoted(line.text)}", *more, *(["style=dashed"] if line.fixed else [])]
        return f"{start} -> {prefix}{line.end} [{', '.join(attributes)}];"

    for node, (name, shape) in enumerate(zip(diagram.names, diagram.shapes, strict=True)):
        yield f"{prefix}{node} [label={_quoted(name)}, shape={shape}];"
    for line in diagram.arrows:
        yield edge(f"{prefix}{line.start}", line)
    for line in (*diagram.covariances, *diagram.variances):
        if line.start == line.end and diagram.is_predicted(line.end):
            yield f"{prefix}e{line.end} [label={_quoted(line.text)}, shape=plain, fontsize=10];"
            yield f"{prefix}{line.end} -> {prefix}e{line.end} [dir=back, color=gray45];"
        else:
            yield edge(f"{prefix}{line.start}", line, "dir=both", "constraint=false", "color=gray45")


def _quoted(text: str) -> str:
    """Graphviz reads backslash escapes and HTML entities in a label."""
    return '"' + one_line(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;") + '"'
