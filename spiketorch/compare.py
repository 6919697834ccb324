"""Compare finished trainings:  python -m spiketorch.compare FOLDER FOLDER ...

It writes one table (table.md, table.csv and table.tex) and one figure to the folder `out`, by default comparison. Each
training has a row, with its test score, its cost, and its difference from the first. `names=[a,b]` names the rows. Of a
sweep, the row is that of the cell which is best on validation data. Without a validation set, each cell has a row.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from spiketorch.checks import note, require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command


@dataclass(frozen=True, kw_only=True)
class _Settings:
    folders: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    out: str | None = None
    format: Literal["png", "pdf"] = "png"


def _names(settings: _Settings, paths: list[Path]) -> list[str]:
    """Return the given names, or else the shortest ends of the paths that tell them apart."""
    if settings.names:
        require(len(settings.names) == len(paths), f"names has {len(settings.names)} entries for {len(paths)} folders")
        return list(settings.names)
    parts = [path.resolve().parts for path in paths]
    length = next(each for each in itertools.count(1) if len({own[-each:] for own in parts}) == len(set(parts)))
    return ["/".join(own[-length:]) for own in parts]


def _out_folder(settings: _Settings) -> Path:
    """Return the folder `out`. The default one gets a number if its name is taken."""
    if settings.out:
        return Path(settings.out).expanduser()
    names = (f"comparison_{number}" if number > 1 else "comparison" for number in itertools.count(1))
    return next(Path(name) for name in names if not Path(name).exists())


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__, first="folders")
    require(len(settings.folders) >= 2, "compare needs two or more run folders. See --help")
    from spiketorch.report.comparison import Comparison, contenders
    from spiketorch.store.run_folder import RunFolder, write_all

    enable_gc()
    paths = [Path(each).expanduser() for each in settings.folders]
    rows = []
    for name, folder in zip(_names(settings, paths), map(RunFolder, paths), strict=True):
        rows += contenders(name, folder.read_results(), folder.read_config())
    comparison = Comparison(rows)
    files = comparison.files(settings.format)
    out = _out_folder(settings)
    for name in files:
        require(not (out / name).exists(), f"{out / name} exists, and is not overwritten. Choose another out")
    written = write_all(out, files)
    print(comparison.markdown(with_warnings=False), *written, sep="\n")
    for warning in comparison.warnings:
        note(warning)


if __name__ == "__main__":
    run_command(_main)
