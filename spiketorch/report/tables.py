"""Tables as CSV and as Markdown, which also reads well in a terminal."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from spiketorch.statistics import Estimate, for_display


def _escape_formula(cell: Any) -> Any:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if risky else cell


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_escape_formula, row) for row in rows)
    content = text.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def as_rows(records: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    return [list(records[0]), *(list(record.values()) for record in records)]


def sequence_rows(
    outputs: np.ndarray, labels: np.ndarray | None, targets: np.ndarray | None, lengths: np.ndarray
) -> Iterator[Iterable[Any]]:
    """Yield a header and the rows of a `SequencePrediction`: one for each step, or else for each trial."""
    places = np.nonzero(np.arange(outputs.shape[1]) < lengths[:, None] if outputs.ndim == 3 else lengths)
    table = dict(zip(("trial", "step"), places, strict=False))
    if labels is None:
        for name, values in (("predicted", outputs), ("true", targets))[: 1 + (targets is not None)]:
            table |= {f"{name}_{i}": each for i, each in enumerate(np.asarray(values)[places].T)}
    else:
        table |= {"predicted": labels[places], "probability": outputs[places].max(1).round(6)}
        table |= {} if targets is None else {"true_label": targets[places]}
    yield table
    for first in range(0, len(places[0]), 10_000):
        for row in zip(*(each[first : first + 10_000].tolist() for each in table.values()), strict=True):
            yield ["" if cell != cell else cell for cell in row]


def as_markdown(records: Sequence[Mapping[str, Any]]) -> str:
    rows = [list(map(str, row)) for row in as_rows(records)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def with_errors(records: Sequence[Mapping[str, Any]]) -> str:
    """Format records as a Markdown table in which each measure shares a column with its standard error."""

    def cell(row: Mapping[str, Any], name: str) -> str:
        error = row.get(f"{name}_se")
        return (
            str(Estimate(row[name], math.nan if error is None else error)) if f"{name}_se" in row else f"{row[name]:g}"
        )

    shown = [name for name in for_display(records[0]) if not name.endswith("_se")]
    return as_markdown([{name: cell(row, name) for name in shown} for row in records])
