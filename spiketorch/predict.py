"""Label trials with trained networks:  python -m spiketorch.predict model=RUN_FOLDER data=FILE

The labels go to the CSV file `out`, by default RUN_FOLDER/predictions/FILE.csv. `spikes=true` writes
the output spikes beside it. The other settings settle what FILE leaves open. For networks that were trained on
sequences, FILE holds an array x, and the answers have a row for each step if the targets had one. For those of
+experiment=regress, FILE is a recording, and the answer is the decoded signal.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

from spiketorch.checks import require
from spiketorch.cli.arguments import parse_arguments
from spiketorch.cli.exits import enable_gc, run_command
from spiketorch.io.options import Paths, ReadOptions


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Settings(ReadOptions):
    model: str
    data: Paths
    out: str | None = None
    spikes: bool = False
    backend: str = "auto"
    device: str = "auto"


def _answer_sequences(run: Any, data: Paths, out: Path, options: dict[str, Any]) -> None:
    from spiketorch.report.tables import as_csv, sequence_rows
    from spiketorch.store.run_folder import write

    engine = {name: options.pop(name) for name in ("backend", "device")}
    unused = [name for name, value in options.items() if value != getattr(_Settings, name)]
    require(not unused, f"{', '.join(unused)} does not apply to networks that were trained on sequences")
    found = run.predict_sequences(data, **engine)
    write(out, as_csv(sequence_rows(found.outputs, found.labels, found.targets, found.lengths)))
    voters = f"{run.network.runs} networks ({found.backend} on {found.device})"
    print(f"Answered {len(found.lengths)} trials by the mean of {voters}: {out}")
    if found.score is not None:
        measure = "R2" if found.labels is None else "accuracy"
        print(f"Their joint {measure} is {found.score:.4f}. For trials that were trained on, that is no test.")


def _decode_signal(run: Any, data: Paths, out: Path, options: dict[str, Any]) -> None:
    from spiketorch.report.tables import as_csv
    from spiketorch.store.run_folder import write

    require(not options.pop("spikes"), "spikes=true does not apply to a decoded signal, whose readout never fires")
    require(options.pop("device") in ("auto", "cpu"), "a signal is decoded on the CPU. Leave out device")
    decoder = run.signal_decoder(backend=options.pop("backend"))
    times, signal = decoder.decode(data, **options)
    rows = (
        (round(time / 1000, 6), *(float(f"{x:.6g}") for x in row))
        for time, row in zip(times.tolist(), signal, strict=True)
    )
    write(out, as_csv(itertools.chain([("time_s", *decoder.names)], rows)))
    print(f"Decoded {len(times):,} steps of {decoder.dt:g} ms by the mean of {run.network.runs} networks: {out}")


def _main() -> None:
    options = dataclasses.asdict(parse_arguments(_Settings, __doc__))
    from spiketorch.io.opening import short_name
    from spiketorch.report.tables import as_csv
    from spiketorch.store.loading import load_run
    from spiketorch.store.run_folder import write

    enable_gc()
    run, data, given = load_run(options.pop("model")), options.pop("data"), options.pop("out")
    kinds = {"sequence_x_name", "signal_names", "encoder_clock"}
    require(kinds & set(run.arrays), f"{run.folder} holds no classifier. Train one with +experiment=classify")
    defaults = (run.folder / "predictions" / f"{short_name(data)}{f'_{n}' * (n > 1)}.csv" for n in itertools.count(1))
    out = Path(given).expanduser() if given else next(path for path in defaults if not path.exists())
    out = out if out.suffix and not out.is_dir() else out / "predictions.csv"
    spike_file = out.with_name(f"{out.stem}_spikes.csv")
    for path in [out, spike_file] if options["spikes"] else [out]:
        require(not path.exists(), f"{path} exists, and is not overwritten. Choose another out")

    if "sequence_x_name" in run.arrays:
        return _answer_sequences(run, data, out, options)
    if "signal_names" in run.arrays:
        return _decode_signal(run, data, out, options)
    found = run.classify(data, **options)
    table = {"trial": found.trial_names, "predicted": found.labels, "agreement": found.agreement.round(6).tolist()}
    table |= {"true_label": found.true_labels} if found.true_labels else {}
    write(out, as_csv([table, *zip(*table.values(), strict=True)]))
    voters = f"{run.network.runs} networks ({found.backend} on {found.device})"
    print(f"Labelled {len(found.labels)} trials by the vote of {voters}: {out}")
    if found.true_labels:
        correct = sum(ours == given for ours, given in zip(found.labels, found.true_labels, strict=True))
        print(f"{correct} agree with the file's labels. For trials that were trained on, that is no test.")
    if found.spikes is not None:
        start, dt = float(run.arrays["encoder_start"]), run.network.dt
        events = (event for part in found.spikes.nonzero().split(10_000) for event in part.tolist())
        rows = ((k, found.trial_names[trial], neuron, round(start + step * dt, 9)) for k, trial, step, neuron in events)
        write(spike_file, as_csv(itertools.chain([("run", "trial", "neuron", "time_ms")], rows)))
        print(f"Output spikes: {spike_file}")


if __name__ == "__main__":
    run_command(_main)
