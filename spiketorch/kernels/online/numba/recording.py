"""Emits the recording of spikes and the reading of probes. What is recorded changes no code, so it compiles nothing."""

import numpy as np

from spiketorch.kernels.numba.loop_code import Array
from spiketorch.kernels.online.numba.populations import PopulationCode
from spiketorch.kernels.online.numba.run_code import RunCode

PROBE = (
    "values",
    "values_stride",
    "scale",
    "scale_stride",
    "entries",
    "entries_stride",
    "count",
    "interval",
    "first_sample",
    "places",
    "samples",
    "samples_stride",
)
"""The columns of the array "probes". The strides are in bytes, from one run to the next."""


class SpikeRecording:
    """Copies the codes of a population's spikes to the array "recorded".

    Its array "room" has the place of the run's next code, and the end of its part. That is 0 if it is not recorded.
    """

    def __init__(self, population: PopulationCode) -> None:
        self._population = population
        self._end = population.array("room")[1]

    def record(self) -> None:
        population = self._population
        code = population.code
        size = population.population.size
        room = population.array("room")
        with code.when(self._end > 0, likely=False):
            with population.spikes() as spike:
                population.array("recorded")[room[0]] = (code.time - code.call["first"]) * size + spike.neuron
                room[0] = room[0] + 1
            with code.when(room[0] + size > self._end):
                code.must_return.set(1)


def read_probes(code: RunCode) -> None:
    real = code.real()
    with code.range(0, code.call["probes"]) as number:
        row = code.arrays["probes"].shifted(number * len(PROBE))
        probe = {name: row[index] for index, name in enumerate(PROBE)}
        place = Array(probe["places"], np.int64)[code.run]

        def of_run(name: str, dtype: type | str) -> Array:
            return Array(probe[name] + probe[f"{name}_stride"] * code.run, dtype)

        with code.when(place > -1), code.when(((code.time + 1) % probe["interval"]).equals(0)):
            samples = Array(probe["samples"] + probe["samples_stride"] * place, code.layout.dtype)
            first = (code.time // probe["interval"] - probe["first_sample"]) * probe["count"]
            scale = code.converted(of_run("scale", np.float64).load(0))
            with code.range(0, probe["count"]) as index:
                entry = of_run("entries", np.int64)[index]
                samples.store(first + index, real.zero)
                with code.when(entry > -1):
                    samples.store(
                        first + index, real.apply("mul", of_run("values", code.layout.dtype).load(entry), scale)
                    )
