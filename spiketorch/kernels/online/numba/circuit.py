"""Emits the loop over time for one run of a circuit. `protocol.py` has the order of a step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from spiketorch.kernels.online.layout import Layout
from spiketorch.kernels.online.numba.populations import NeuronsCode, SourceCode
from spiketorch.kernels.online.numba.recording import SpikeRecording, read_probes
from spiketorch.kernels.online.numba.run_code import RunCode
from spiketorch.kernels.online.numba.synapses import ConnectionCode


def emit_run(layout: Layout, dtypes: Mapping[str, np.dtype], builder: Any, words: Any) -> None:
    """The run goes on from its entry in the array "clock", until the call's end, a stop, or a full buffer."""
    code = RunCode(builder, words, layout, dtypes)
    populations = {each.name: (NeuronsCode if each.step else SourceCode)(code, each) for each in layout.populations}
    connections = [ConnectionCode(code, each, populations) for each in layout.connections]
    recordings = [SpikeRecording(each) for each in populations.values()]
    clock = code.variable(code.arrays["clock"][0])

    def goes_on() -> Any:
        return builder.and_(clock.get() < code.call["end"], (code.stopped.get() + code.must_return.get()).equals(0))

    with code.repeat_while(goes_on):
        code.time = clock.get()
        for connection in connections:
            connection.rule.decay()
        for name, population in populations.items():
            if isinstance(population, NeuronsCode):
                population.add_drive()
            for connection in connections:
                if connection.connection.post == name:
                    connection.deliver()
            population.step()
        for connection in connections:
            connection.learn()
        for recording in recordings:
            recording.record()
        read_probes(code)
        clock.set(code.time + 1)
    for population in populations.values():
        population.finish()
    code.arrays["clock"][0] = clock.get()
    code.arrays["stopped"][0] = code.stopped.get()
