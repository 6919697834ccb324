"""Look at trials before training:  python -m spiketorch.plot data=FILE
Redraw the figures of a run folder:  python -m spiketorch.plot run=DIR format=pdf

The figures go to the folder `out`, by default figures/FILE or DIR/figures. The other settings settle what FILE
leaves open.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from spiketorch.checks import require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command
from spiketorch.io.options import ReadOptions


@dataclass(frozen=True, kw_only=True)
class _Settings(ReadOptions):
    run: str | None = None
    data: str | None = None
    format: Literal["png", "pdf"] = "png"
    out: str | None = None


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__, first="run")
    require((settings.run is None) != (settings.data is None), "either data=... or run=... must be given")
    from spiketorch.io.description import describe
    from spiketorch.io.reading import read_for_preview
    from spiketorch.paper.figures import reproduction_figures
    from spiketorch.report.preview import preview
    from spiketorch.report.run_figures import rendered, run_figures
    from spiketorch.store.run_folder import RunFolder, write_all

    enable_gc()
    if settings.data is not None:
        trials = read_for_preview(settings.data, settings)
        print(*describe(trials), sep="\n")
        figures, default = preview(trials), Path("figures", Path(settings.data).resolve().stem)
    else:
        arrays = (folder := RunFolder(Path(str(settings.run)).expanduser())).read_results()
        figures = (reproduction_figures if arrays["kind"] == "reproduction" else run_figures)(arrays)
        default = folder.path / "figures"
    print(*write_all(Path(settings.out or default).expanduser(), rendered(figures, settings.format)), sep="\n")


if __name__ == "__main__":
    run_command(_main)
