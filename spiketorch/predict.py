"""Answer new data with a trained model:  python -m spiketorch.predict model=RUN_FOLDER_OR_FILE data=FILE

The labels go to the CSV file `out`, by default predictions/FILE.csv in the model's folder. `spikes=true` writes the
output spikes beside it. The other settings settle what FILE leaves open, where those of the training do not. For a
model of sequences, FILE holds an array x, and the answers have a row for each step if the targets had one. For one of
+experiment=regress, FILE is a recording, and the answer is the decoded signal. In a sweep, the cell that is best on
validation data answers, unless `cell` is the number of another, or all.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

from spiketorch.checks import require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command
from spiketorch.io.options import Paths, ReadOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings(ReadOptions):
    model: str
    data: Paths
    out: str | None = None
    spikes: bool = False
    cell: Any = None
    backend: str = "auto"
    device: str = "auto"


def _out_file(settings: _Settings, folder: Path) -> Path:
    """Return the file for the answers. By default it is named after the data, with a number if that name is taken."""
    from spiketorch.io.opening import short_name

    if settings.out:
        out = Path(settings.out).expanduser()
        return out if out.suffix and not out.is_dir() else out / "predictions.csv"
    stem = short_name(settings.data)
    names = (f"{stem}_{number}.csv" if number > 1 else f"{stem}.csv" for number in itertools.count(1))
    return next(path for name in names if not (path := folder / "predictions" / name).exists())


def _given_options(settings: _Settings) -> dict[str, Any]:
    """Return the options of `predict` that differ from their defaults."""
    fields = (each for each in dataclasses.fields(settings) if each.name not in ("model", "data", "out", "cell"))
    return {each.name: value for each in fields if (value := getattr(settings, each.name)) != each.default}


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__)
    from spiketorch.cells import cell_name
    from spiketorch.report.tables import as_csv
    from spiketorch.store.loading import folder_of, load_model
    from spiketorch.store.run_folder import write

    enable_gc()
    whole = load_model(settings.model)
    model = whole.answering(settings.cell)
    out = _out_file(settings, folder_of(settings.model))
    _require_new(out)
    answer = model.predict(settings.data, cell="all", **_given_options(settings))
    if model is not whole:
        why = ", which is best on validation data" * (settings.cell is None)
        print(f"Using cell {whole.cells.index(model.cells[0])} of the sweep{why}: {cell_name(model.cells[0])}")
    tables = model.codec.tables(answer, model.network.runs)
    paths = [out.with_name(f"{out.stem}{each.suffix}.csv") if each.suffix else out for each in tables]
    _require_new(*paths)
    for path, table in zip(paths, tables, strict=True):
        write(path, as_csv(table.rows))
        print(f"{table.title}: {path}", *table.remarks, sep="\n")


def _require_new(*paths: Path) -> None:
    for path in paths:
        require(not path.exists(), f"{path} exists, and is not overwritten. Choose another out")


if __name__ == "__main__":
    run_command(_main)
