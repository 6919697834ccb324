"""Train a batch of networks: `python -m spiketorch.train +experiment=xor`. `--help` lists the settings."""

from spiketorch.cli.exits import run_command


def _main() -> None:
    from spiketorch.cli import hydra_app, train_app

    hydra_app.run(train_app.prepare())


if __name__ == "__main__":
    run_command(_main)
