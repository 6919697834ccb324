"""Collects the recorded spikes and the probes' samples of the torch backend on its device, so that no step waits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from spiketorch.kernels.online.protocol import Chunk, RecordedSpikes

BUFFER_BYTES = 2**26  # after so many, the readings go to the host between two steps
_SMALLEST_TENSOR = 512  # bytes, on a GPU


class _Sample(NamedTuple):
    number: int  # within the call
    values: Tensor  # [recorded runs, count]
    is_running: Tensor  # [recorded runs]


class Readings:
    """The readings of one `Chunk`."""

    def __init__(self, chunk: Chunk, device: torch.device) -> None:
        def of_recorded(mask: np.ndarray) -> Tensor:
            return torch.tensor(np.flatnonzero(mask), device=device)

        self._chunk = chunk
        self._spiking_runs = {name: of_recorded(mask) for name, mask in chunk.recorded.items()}
        self._probed_runs = [of_recorded(probe.places >= 0) for probe in chunk.probes]
        self._entries = [torch.tensor(probe.entries, device=device) for probe in chunk.probes]
        self._recorded: RecordedSpikes = {name: [] for name in chunk.recorded}
        self._steps = 0
        self._clear()

    def _clear(self) -> None:
        self._spikes: dict[str, list[Tensor]] = {name: [] for name in self._recorded}
        self._samples: list[list[_Sample]] = [[] for _ in self._chunk.probes]
        self._bytes = 0

    def add(self, time: int, outputs: Mapping[str, Tensor], tensors: Mapping[str, Tensor], is_running: Tensor) -> None:
        """Read the step with this number on the clock. `is_running` `[runs, 1]` says which runs have taken it."""
        self._steps += 1
        for name, runs in self._spiking_runs.items():
            self._spikes[name].append(outputs[name][runs] != 0)
            self._bytes += _SMALLEST_TENSOR + self._spikes[name][-1].nbytes
        for index, probe in enumerate(self._chunk.probes):
            if (time + 1) % probe.interval == 0:
                runs = self._probed_runs[index]
                entries = self._entries[index].expand(len(is_running), -1)[runs]
                values = tensors[probe.array][runs[:, None], entries.clamp(min=0)].where(entries >= 0, 0)
                number = time // probe.interval - probe.first_step // probe.interval
                self._samples[index].append(_Sample(number, values, is_running[runs, 0]))
                self._bytes += 2 * _SMALLEST_TENSOR + values.nbytes
        if self._bytes > BUFFER_BYTES:
            self.finish()

    def finish(self) -> RecordedSpikes:
        """Write the probes' samples, and return all spikes so far. The host waits for the device here."""
        for name, by_step in self._spikes.items():
            if by_step:
                steps, rows, neurons = torch.stack(by_step).cpu().numpy().nonzero()
                runs = np.flatnonzero(self._chunk.recorded[name])[rows]
                self._recorded[name].append(np.stack([runs, self._steps - len(by_step) + steps, neurons], 1))
        for probe, samples in zip(self._chunk.probes, self._samples, strict=True):
            if samples:
                values = torch.stack([each.values for each in samples]).cpu().numpy()
                taken, rows = torch.stack([each.is_running for each in samples]).cpu().numpy().nonzero()
                numbers = np.array([each.number for each in samples])
                probe.samples[probe.places[probe.places >= 0][rows], numbers[taken]] = values[taken, rows]
        self._clear()
        return self._recorded
