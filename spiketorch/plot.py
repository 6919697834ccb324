"""Redraw the figures of a run folder:  python -m spiketorch.plot run=DIR format=pdf

They go to DIR/figures, or to `out`.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from spiketorch.checks import require, validate
from spiketorch.experiment.arguments import arguments
from spiketorch.experiment.command import launch, settled


@dataclass(frozen=True, kw_only=True)
class _Settings:
    run: str
    format: Literal["png", "pdf"] = "png"
    out: str | None = None

    def __post_init__(self) -> None:
        validate(self)


def _main() -> None:
    settings = arguments(_Settings, __doc__, first="run")
    from spiketorch.experiment import folder

    settled()
    run = Path(settings.run).expanduser()
    arrays = folder.read_results(run)
    require("kind" in arrays, f"{run / folder.RESULTS} was not written by spiketorch")
    print(*folder.write_figures(Path(settings.out or run / "figures").expanduser(), arrays, settings.format), sep="\n")


if __name__ == "__main__":
    launch(_main)
