"""Export a trained network as a NIR graph:  python -m spiketorch.export model=RUN_FOLDER run=0

The graph goes to the file `out`, by default RUN_FOLDER/nir/run_0.nir. It is for steps of the network's own dt. If `dt`
is given, in ms, all times are stretched to suit that step.
"""

import dataclasses
import io
from pathlib import Path

from spiketorch.checks import require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings:
    model: str
    run: int = 0
    out: str | None = None
    dt: float | None = None


def _main() -> None:
    settings = parse_arguments(_Settings, __doc__)
    from spiketorch.exchange.exporting import to_nir
    from spiketorch.exchange.package import nir_package
    from spiketorch.store.loading import load_run
    from spiketorch.store.run_folder import write

    enable_gc()
    run = load_run(settings.model)
    graph = to_nir(run.network, run=settings.run, dt=settings.dt)
    name = f"run_{settings.run}.nir"
    out = Path(settings.out).expanduser() if settings.out else run.folder / "nir"
    out = out if out.suffix and not out.is_dir() else out / name
    require(not out.exists(), f"{out} exists, and is not overwritten. Choose another out")
    nir_package().write(content := io.BytesIO(), graph)
    write(out, content.getvalue())
    print(
        f"Exported run {settings.run} of {run.network.runs}, for steps of {settings.dt or run.network.dt:g} ms: {out}"
    )
    print("The graph takes the network's own inputs, after any encoding or scaling of your data.")


if __name__ == "__main__":
    run_command(_main)
