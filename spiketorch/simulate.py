"""Simulate circuits that learn online: `python -m spiketorch.simulate +experiment=stdp`. `--help` has more."""

from spiketorch.cli.exits import run_command


def _main() -> None:
    from spiketorch.cli import hydra_app, simulate_app

    hydra_app.run(simulate_app.prepare())


if __name__ == "__main__":
    run_command(_main)
