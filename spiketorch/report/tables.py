"""Tables as CSV, as LaTeX and as Markdown, which also reads well in a terminal."""

import csv
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

from spiketorch.statistics import Estimate

_LATEX = str.maketrans(
    {each: "\\" + each for each in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "²": "$^2$"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "[": "{[}"}
)


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if risky else cell


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    # The writer quotes a cell only for the characters that end its lines, so it must end them with both.
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append)).writerows(map(_escape_formula, row) for row in rows)
    content = "".join(line.removesuffix("\r\n") + "\n" for line in lines)
    return content.encode("ascii" if content.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def as_rows(records: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    return [list(records[0]), *(list(record.values()) for record in records)]


def as_markdown(records: Sequence[Mapping[str, Any]]) -> str:
    rows = [[str(cell).replace("|", r"\|") for cell in row] for row in as_rows(records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def as_latex(records: Sequence[Mapping[str, Any]], caption: str) -> str:
    """Format records as a LaTeX table that needs no package."""
    header, *rows = (" & ".join(str(cell).translate(_LATEX) for cell in row) + r" \\" for row in as_rows(records))
    columns = "l" + "r" * (len(records[0]) - 1)
    tabular = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join([r"\begin{table}", *tabular, rf"\caption{{{caption.translate(_LATEX)}}}", r"\end{table}", ""])


def with_errors(records: Sequence[Mapping[str, Any]]) -> str:
    """Format records as a Markdown table in which each measure shares a column with its standard error."""

    def cell(row: Mapping[str, Any], name: str) -> str:
        if f"{name}_se" not in row:
            return f"{row[name]:g}"
        if row[name] is None:
            return "no value"
        error = row[f"{name}_se"]
        return str(Estimate(row[name], math.nan if error is None else error))

    shown = [name for name in records[0] if not name.endswith("_se")]
    return as_markdown([{name: cell(row, name) for name in shown} for row in records])
