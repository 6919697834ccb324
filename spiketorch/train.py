"""Train a batch of networks: `python -m spiketorch.train +experiment=xor`. `--help` lists the settings."""

from spiketorch.experiment.command import launch


def _main() -> None:
    from spiketorch.experiment import app

    app.main()


if __name__ == "__main__":
    launch(_main)
