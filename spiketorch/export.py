"""Export a trained network as a NIR graph:  python -m spiketorch.export model=RUN_FOLDER_OR_FILE run=0

The graph goes to the file `out`, by default one in nir/ in the model's folder. Without `run`, it is the first run, or
in a sweep the first of the best cell. It is for steps of the network's own dt. If `dt` is given, in ms, all times are
stretched to suit that step.
"""

import dataclasses
import io
from pathlib import Path
from typing import Any

from spiketorch.checks import require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings:
    model: str
    run: int | None = None
    out: str | None = None
    dt: float | None = None


def _load(path: Path) -> tuple[Any, Any, int]:
    """Return what to export, its networks, and the default run. Only a run on labelled data has a model."""
    from spiketorch.decoding.codec import KIND
    from spiketorch.store.loading import load_model, load_training

    folder = None if path.is_file() else load_training(path)
    if folder and KIND not in folder.arrays:
        return folder.network, folder.network, 0
    model = folder.model if folder else load_model(path)
    return model, model.network, model.answering_runs(model.best_cell() or 0)[0]


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__)
    from spiketorch.exchange.exporting import to_nir
    from spiketorch.exchange.package import PREFIX, nir_package
    from spiketorch.store.loading import folder_of
    from spiketorch.store.run_folder import write

    enable_gc()
    path = Path(settings.model).expanduser()
    exported, network, default_run = _load(path)
    run = default_run if settings.run is None else settings.run
    graph = to_nir(exported, run=run, dt=settings.dt)
    name = f"{path.stem}_run_{run}.nir" if path.is_file() else f"run_{run}.nir"
    out = Path(settings.out).expanduser() if settings.out else folder_of(path) / "nir"
    out = out if out.suffix and not out.is_dir() else out / name
    require(not out.exists(), f"{out} exists, and is not overwritten. Choose another out")
    nir_package().write(content := io.BytesIO(), graph)
    write(out, content.getvalue())
    print(f"Exported run {run} of {network.runs}, for steps of {settings.dt or network.dt:g} ms: {out}")
    if inputs := graph.metadata.get(f"{PREFIX}inputs"):
        print(f"Its inputs: {inputs}. Its metadata has the names and the numbers.")


if __name__ == "__main__":
    run_command(_main)
