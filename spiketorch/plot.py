"""Redraw the figures of a run folder:  python -m spiketorch.plot run=DIR format=pdf

They go to DIR/figures, or to `out`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from spiketorch.checks import validate
from spiketorch.cli.arguments import arguments
from spiketorch.cli.exits import launch, settled


@dataclass(frozen=True, kw_only=True)
class _Settings:
    run: str
    format: Literal["png", "pdf"] = "png"
    out: str | None = None

    def __post_init__(self) -> None:
        validate(self)


def _main() -> None:
    settings = arguments(_Settings, __doc__, first="run")
    from spiketorch.paper.figures import reproduction_gallery
    from spiketorch.report.gallery import gallery, rendered
    from spiketorch.store.run_folder import RunFolder, write_all

    settled()
    folder = RunFolder(Path(settings.run).expanduser())
    arrays = folder.read_results()
    figures = (reproduction_gallery if arrays["kind"] == "reproduction" else gallery)(arrays)
    out = Path(settings.out or folder.path / "figures").expanduser()
    print(*write_all(out, rendered(figures, settings.format)), sep="\n")


if __name__ == "__main__":
    launch(_main)
