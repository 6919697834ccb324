"""Run Table 1 of Grüning & Sporea 2012 and check its claims:  python -m spiketorch.reproduce out=DIR

`scaling` is ordered, printed or low. `extra=false` leaves out the runs beyond the table.
"""

from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command


def _main() -> None:
    from spiketorch.paper.reproduction import Reproduction, reproduce

    enable_gc()
    reproduce(parse_arguments(Reproduction, __doc__))


if __name__ == "__main__":
    run_command(_main)
