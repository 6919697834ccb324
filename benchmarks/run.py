"""Measure speed and memory side by side, and compare them with the targets:  python -m benchmarks.run"""

import argparse
import platform

import torch

from benchmarks import (
    accuracy,
    after_training,
    calibration,
    chips,
    circuit_results,
    circuits,
    commands,
    gpu,
    gradients,
    large_data,
    modules,
    neurons,
    outcomes,
    ports,
    recurrent,
    sequence_accuracy,
    training,
)
from spiketorch.jobs.results import versions
from spiketorch.report.tables import as_markdown

SECTIONS = {
    "parity": training.parity,
    "training": training.training,
    "peers": training.peers,
    "commands": commands.commands,
    "sweep": training.sweep,
    "growth": commands.paper_growth,
    "hidden": gradients.hidden,
    "modules": modules.modules,
    "modules_release": modules.against_release,
    "ports": ports.ports,
    "checkout": neurons.checkout,
    "adaptive": neurons.adaptive,
    "own_surrogate": neurons.own_surrogate,
    "checking": neurons.checking,
    "compiling": neurons.compiling,
    "neuron_defaults": neurons.defaults,
    "hidden_growth": commands.hidden_growth,
    "recurrent": recurrent.recurrent,
    "recurrent_growth": commands.recurrent_growth,
    "large_recurrent": large_data.large_recurrent,
    "large": large_data.large_data,
    "large_signal": large_data.large_signal,
    "outcomes": outcomes.outcomes,
    "exact": accuracy.exact,
    "accuracy": accuracy.accuracy,
    "decoding": accuracy.decoding,
    "calibration": calibration.calibration,
    "regression": calibration.regression,
    "ecg": sequence_accuracy.ecg,
    "resonators": sequence_accuracy.resonators,
    "speakers": sequence_accuracy.speakers,
    "memory": sequence_accuracy.memory,
    "delays": sequence_accuracy.delays,
    "digits": sequence_accuracy.digits,
    "streaming": after_training.streaming,
    "averaging": after_training.averaging,
    "tuning": after_training.tuning,
    "constraints": chips.constraints,
    "constraint_speed": chips.constraint_speed,
    "chip_neuron": chips.chip_neuron,
    "circuits": circuits.against_c,
    "circuit_peers": circuits.against_peers,
    "circuit_growth": circuits.growth,
    "circuit_results": circuit_results.papers,
    "online_xor": circuit_results.online_xor,
}
ON_A_GPU = {"gpu": gpu.against_the_cpu}  # all that runs by default with device=cuda


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all), or device=cuda")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--baseline",
        help="a command that takes RATE_MIN RATE_MAX RUNS, trains XOR for 2000 epochs, and first prints its seconds",
    )
    parser.add_argument(
        "--adaptive-baseline",
        help="a command that trains 10 AdLIF networks like speech, and ends its output with SECONDS s",
    )
    parser.add_argument("--checkout", help="another checkout of the project, whose speed must be kept")
    parser.add_argument("--lif-release", help="a checkout of 7a083e2, whose modules are the ones to beat")
    parser.add_argument("--data", help="a folder with the public files that docs/performance.md names")
    options = parser.parse_intermixed_args()
    options.device = next((each[7:] for each in options.settings if each.startswith("device=")), "cpu")
    names = [each for each in options.settings if not each.startswith("device=")]
    names = names or list(SECTIONS if options.device == "cpu" else ON_A_GPU)
    sections = SECTIONS | ON_A_GPU
    if unknown := set(names) - set(sections):
        parser.error(f"{', '.join(unknown)} is none of {', '.join(sections)}")
    if options.device != "cpu" and not torch.cuda.is_available():
        parser.error(f"device={options.device}, but torch finds no CUDA GPU")

    missed = []
    for name in names:
        rows = list(sections[name](options))
        table = (
            as_markdown([row.cells() for row in rows])
            if rows
            else "Skipped: it needs --data, --checkout or --lif-release."
        )
        print(f"## {name}\n\n{table}\n", flush=True)
        missed += [row.what for row in rows if row.missed]
    hardware = (
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
        if options.device == "cpu"
        else torch.cuda.get_device_name(options.device)
    )
    print(f"{hardware}, {torch.get_num_threads()} threads;", ", ".join(map(" ".join, versions().items())))
    if missed:
        raise SystemExit(f"Targets missed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
