"""Look at trials before training:  python -m spiketorch.plot data=FILE
Redraw the figures of a run folder, or draw those of a saved model:  python -m spiketorch.plot run=DIR format=pdf
Look at a neuron:  python -m spiketorch.plot neuron=adlif neuron.a=20 drive=[0,30,0] duration=500

The figures go to the folder `out`, by default figures/FILE, DIR/figures or figures. `neuron` is a built-in one, or
your_module.YourNeuron. Its `drive` takes each of the values for an equal share of `duration` ms, in steps of `dt` ms.
The other settings settle what FILE leaves open.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from spiketorch.checks import Positive, require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command
from spiketorch.io.options import Paths, ReadOptions


@dataclass(frozen=True, kw_only=True)
class _Settings(ReadOptions):
    run: str | None = None
    model: str | None = None  # another name for `run`, as `predict` and `export` have it
    data: Paths = None
    neuron: str | None = None
    neuron_fields: Any = None
    drive: tuple[float, ...] = ()  # none: a pulse that makes the neuron fire
    dt: Positive = 1.0
    format: Literal["png", "pdf"] = "png"
    out: str | None = None


def _neuron_figure(target: str, fields: dict[str, Any], settings: _Settings) -> Any:
    import numpy as np

    from spiketorch.jobs.neuron_settings import build_neuron
    from spiketorch.neurons.names import BUILT_IN
    from spiketorch.report.neuron_figure import plot_neuron, pulse

    require(
        target in BUILT_IN or "." in target,
        f"neuron={target} must be one of {', '.join(BUILT_IN)}, or your_module.YourNeuron",
    )
    target = f"spiketorch.{BUILT_IN[target].__name__}" if target in BUILT_IN else target
    neuron = build_neuron(fields | {"_target_": target})
    steps = round((settings.duration or 300 * settings.dt) / settings.dt)
    require(
        max(1, len(settings.drive)) <= steps <= 10**5,
        f"duration has {steps:,} steps, but needs one for each value of drive, and at most 100,000",
    )
    levels = np.array(settings.drive)[np.arange(steps) * len(settings.drive) // steps] if settings.drive else None
    return [
        ("neuron", plot_neuron(neuron, pulse(neuron, steps, settings.dt) if levels is None else levels, dt=settings.dt))
    ]


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__, first="run")
    fields = dict(settings.neuron_fields or {})
    target = fields.pop("_target_", settings.neuron)
    given = [each is not None for each in (settings.run, settings.model, settings.data, target)]
    require(sum(given) == 1, "one of neuron=..., data=... and run=... must be given")
    require(
        target or not (fields or settings.drive or settings.dt != 1),
        "drive, dt and the fields of a neuron need neuron=...",
    )
    from spiketorch.io.description import describe
    from spiketorch.io.opening import short_name
    from spiketorch.io.reading import read_for_preview
    from spiketorch.paper.figures import reproduction_figures
    from spiketorch.report.model_figures import model_figures
    from spiketorch.report.preview import preview
    from spiketorch.report.run_figures import rendered, run_figures
    from spiketorch.store.run_folder import RunFolder, write_all
    from spiketorch.trained.model import Model

    enable_gc()
    if target is not None:
        figures = _neuron_figure(str(target), fields, settings)
        default = Path("figures")
    elif settings.data is not None:
        trials = read_for_preview(settings.data, settings)
        print(*describe(trials), sep="\n")
        figures = preview(trials)
        default = Path("figures", short_name(settings.data))
    elif (path := Path(str(settings.run or settings.model)).expanduser()).is_file():
        figures = model_figures(Model.load(path))
        default = path.parent / "figures" / path.stem
    else:
        arrays = (folder := RunFolder(path)).read_results()
        figures = (reproduction_figures if arrays["kind"] == "reproduction" else run_figures)(arrays)
        default = folder.path / "figures"
    print(*write_all(Path(settings.out or default).expanduser(), rendered(figures, settings.format)), sep="\n")


if __name__ == "__main__":
    run_command(_main)
