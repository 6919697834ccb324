"""Run Table 1 of Grüning & Sporea 2012 and check its claims:  python -m spiketorch.reproduce out=DIR

`scaling` is ordered, printed or low. `extra=false` leaves out the runs beyond the table.
"""

from spiketorch.experiment.arguments import arguments
from spiketorch.experiment.command import launch


def _main() -> None:
    from spiketorch.experiment.reproduction import Reproduction, reproduce

    reproduce(arguments(Reproduction, __doc__))


if __name__ == "__main__":
    launch(_main)
