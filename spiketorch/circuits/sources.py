"""What a caller gives to the populations, and the spikes of the sources, chunk by chunk."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.values import about, as_array, by_neuron
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.online.layout import PopulationLayout
from spiketorch.kernels.online.poisson import PoissonSpikes, Rates
from spiketorch.kernels.online.protocol import END, SpikeLists
from spiketorch.tracing.neuron import DRIVE

_NUMBERS = 2**22  # that the inputs of a chunk should have, over all runs
_FEWEST_STEPS = 2048  # of a chunk, if the inputs allow it. Each run then has the cache for long enough
_WORK = 2**28  # steps of neurons in a chunk, after which a signal is noticed
_SILENCE = SpikeLists(np.array([END], np.int32), np.zeros(1, np.int64))


def checked_rates(rates: np.ndarray, dt: float) -> np.ndarray:
    require(rates.min() >= 0, f"rate={rates.min():g} must be 0 or more")
    require(
        rates.max() * dt <= 1000 * (1 + 1e-7),
        f"rate={rates.max():g} Hz is above one spike a step, which is {1000 / dt:g} Hz. Lower the rate or dt",
    )
    return rates


def spike_lists(runs: np.ndarray, codes: np.ndarray, count: int, outputs: np.ndarray | None = None) -> SpikeLists:
    """Make the lists of so many runs, from spikes that are sorted by their run and their code."""
    ends = np.searchsorted(runs, np.arange(count), "right")
    starts = np.concatenate([[0], ends[:-1]]) + np.arange(count)
    listed = np.insert(codes.astype(np.int32), ends, END)
    return SpikeLists(listed, starts, None if outputs is None else np.insert(outputs, ends, 0))


class Feed(NamedTuple):
    """What one call gives to one population."""

    part: Callable[[int, int], Any]  # from the first step and the number of steps to the `SpikeLists`, or to the drive
    longest: int  # the most steps of a chunk
    is_drive: bool = False

    @classmethod
    def of(cls, lists: SpikeLists, size: int, steps: int) -> "Feed":
        """Return the feed of lists for a whole call of so many steps. They have no `outputs`."""

        def part(first: int, count: int) -> SpikeLists:
            if count == steps:
                return lists
            is_kept = ((lists.codes >= first * size) & (lists.codes < (first + count) * size)) | (lists.codes == END)
            codes = lists.codes[is_kept]
            ends = np.flatnonzero(codes == END)
            codes -= first * size
            codes[ends] = END
            return SpikeLists(codes, np.concatenate([[0], ends[:-1] + 1]))

        return cls(part, END)


class Sources:
    """Turns the `inputs` of each call into `Feed`s."""

    def __init__(self, drawn: DrawnCircuit) -> None:
        self._drawn = drawn
        self._poisson = {}
        self._standing: dict[str, Feed] = {}  # for a call without inputs
        populations = drawn.layout.populations
        for each in populations:
            if each.kind == "poisson":
                keys, pending = (drawn.arrays[f"{each.name}/{key}"] for key in ("key", "pending"))
                self._poisson[each.name] = PoissonSpikes(each.size, keys, pending, drawn.arrays["stopped"])
                self._standing[each.name] = self._at_stored_rates(each)
            elif each.kind == "input":
                self._standing[each.name] = Feed(lambda first, steps: _SILENCE, END)
        neurons = drawn.runs * sum(each.size for each in populations if each.step)
        largest = max(each.size for each in populations)
        self.longest_chunk = min(max(_FEWEST_STEPS, _WORK // max(1, neurons)), (END - 1) // largest)

    def feeds(self, inputs: Mapping[str, Any] | None, steps: int) -> dict[str, Feed]:
        """Check all inputs of a call of so many steps. Nothing changes before its first chunk is asked for."""
        if inputs is None:
            return self._standing
        populations = self._drawn.layout.population
        require(isinstance(inputs, Mapping), f"inputs must be a dict with entries for some of {', '.join(populations)}")
        feeds = dict(self._standing)
        for name, values in inputs.items():
            require(
                name in populations,
                f"inputs has {name!r}, which is no population. Choose from {', '.join(populations)}",
            )
            population = populations[name]
            make = {"neurons": self._drive, "poisson": self._rates, "input": self._spikes}[population.kind]
            with about(f"the population {name}"):
                feeds[name] = make(population, values, steps)
        return feeds

    def _by_time(self, name: str, values: Any, size: int, steps: int) -> np.ndarray:
        """Return constant values, or those by time, as `[runs|1, steps|1, size|1]`."""
        runs = self._drawn.runs
        array = as_array(name, values)
        if array.ndim < 3:
            return by_neuron(name, array, runs, size)[:, None]
        require(
            array.ndim == 3
            and len(array) in (1, runs)
            and array.shape[1] in (1, steps)
            and array.shape[2] in (1, size),
            f"{name} has the shape {list(array.shape)}, but [runs, time, neurons] "
            f"is {[runs, steps, size]} in this call",
        )
        return array

    def _drive(self, population: PopulationLayout, values: Any, steps: int) -> Feed:
        assert population.step is not None
        require(DRIVE in population.step.inputs, f"an input joins the {DRIVE}, which this neuron does not have")
        drive = self._by_time("the drive", values, population.size, steps)

        def part(first: int, count: int) -> np.ndarray:
            own = drive[:, first : first + count] if drive.shape[1] > 1 else drive
            whole = np.empty((*own.shape[:2], population.size), self._drawn.layout.dtype)
            whole[:] = own
            return whole

        return Feed(part, _NUMBERS // (len(drive) * population.size) if drive.shape[1] > 1 else END, is_drive=True)

    def _chances(self, rates: np.ndarray, size: int) -> Rates:
        """The walk is fastest if the neurons of a step share their rate."""
        if (rates == rates[..., :1]).all():
            rates = rates[..., :1]
        return Rates.of(np.minimum(rates.astype(float) * (self._drawn.dt / 1000), 1), size)

    def _longest_at(self, spikes_a_step: float) -> int:
        return int(_NUMBERS // (self._drawn.runs * max(spikes_a_step, 1e-3)))

    def _at_stored_rates(self, population: PopulationLayout) -> Feed:
        rates = self._chances(self._drawn.arrays[f"{population.name}/rate"][:, None], population.size)
        draw = self._poisson[population.name].draw
        return Feed(lambda first, steps: draw(rates, steps), self._longest_at(rates.spikes_a_step))

    def _rates(self, population: PopulationLayout, values: Any, steps: int) -> Feed:
        name = population.name
        rates = self._by_time("rate", values, population.size, steps)
        require(steps, "new rates need a call of at least one step")
        checked_rates(rates, self._drawn.dt)

        def part(first: int, count: int) -> SpikeLists:
            own = rates[:, first : first + count] if rates.shape[1] > 1 else rates
            if (self._drawn.arrays[f"{name}/rate"] != own[:, -1]).any():
                self._drawn.arrays[f"{name}/rate"][:] = own[:, -1]
                self._standing = self._standing | {name: self._at_stored_rates(population)}
            if rates.shape[1] == 1:
                return self._standing[name].part(first, count)
            return self._poisson[name].draw(self._chances(own, population.size), count)

        longest = self._longest_at(float(rates.mean((1, 2)).max()) * population.size * self._drawn.dt / 1000)
        return Feed(part, min(longest, _NUMBERS // rates[:, 0].size if rates.shape[1] > 1 else END))

    def _spikes(self, population: PopulationLayout, values: Any, steps: int) -> Feed:
        if isinstance(values, Feed):
            return values
        if isinstance(values, Spikes):
            return self._spike_times(population, values, steps)
        runs = self._drawn.runs
        grid = as_array("its input", values)
        require(
            grid.shape in ((1, steps, population.size), (runs, steps, population.size)),
            f"its input has the shape {list(grid.shape)}, but [runs or 1, time, neurons] "
            f"is {[runs, steps, population.size]} in this call",
        )

        def part(first: int, count: int) -> SpikeLists:
            own = grid[:, first : first + count].reshape(len(grid), -1)
            own = own if own.dtype == bool else own.astype(self._drawn.layout.dtype, copy=False)
            of_runs, codes = own.nonzero()
            return spike_lists(of_runs, codes, len(grid), None if own.dtype == bool else own[of_runs, codes])

        return Feed(part, 4 * _NUMBERS // (len(grid) * population.size))

    def _spike_times(self, population: PopulationLayout, spikes: Spikes, steps: int) -> Feed:
        dt = self._drawn.dt
        size = population.size
        trials = len(spikes.trial_names)
        require(
            trials in (1, self._drawn.runs),
            f"its Spikes have {trials} trials. Give one, or one for each of {self._drawn.runs} runs",
        )
        require(
            len(spikes.neuron_names) == size, f"its Spikes have {len(spikes.neuron_names)} neurons, but it has {size}"
        )
        # A time that misses its step by the rounding of single precision still counts for that step.
        step = np.floor((spikes.times + np.minimum(np.abs(spikes.times) * 1.2e-7, dt / 100)) / dt + 1e-9)
        inside = (step >= 0) & (step < steps)
        if not inside.all():
            note(
                f"{(~inside).sum()} spikes for {population.name} lie outside the call's {steps * dt:g} ms, "
                "and are left out"
            )
        trial_starts = np.arange(trials) * steps * size
        keys = np.sort(
            trial_starts[spikes.trial[inside]] + step[inside].astype(np.int64) * size + spikes.neuron[inside]
        )
        if len(twice := keys[1:][np.diff(keys) == 0]):
            trial, time, neuron = np.unravel_index(twice[0], (trials, steps, size))
            raise InputError(
                f"the neuron {spikes.neuron_names[neuron]} of trial {spikes.trial_names[trial]} has two spikes in the "
                f"step at {time * dt:g} ms. Lower dt={dt:g}, or remove one"
            )

        def part(first: int, count: int) -> SpikeLists:
            firsts, ends = (np.searchsorted(keys, trial_starts + each * size) for each in (first, first + count))
            runs = np.arange(trials).repeat(ends - firsts)
            places = np.arange(len(runs)) + (ends - (ends - firsts).cumsum())[runs]
            return spike_lists(runs, keys[places] - trial_starts[runs] - first * size, trials)

        return Feed(part, END)
