"""Simulates the runs of a plan, interval by interval, as a `Job`."""

import dataclasses
import json
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np
import torch

from spiketorch.checks import Settings, require
from spiketorch.circuits.drawing import draw_circuit
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.experiments.experiment import Experiment, Session
from spiketorch.circuits.formulas import handlers_of
from spiketorch.circuits.parts import Population
from spiketorch.circuits.saving import can_be_saved, save
from spiketorch.circuits.simulation import Simulation, select_circuit_engine
from spiketorch.circuits.stored_checks import check_arrays
from spiketorch.circuits.values import about
from spiketorch.jobs.command import Explicit, command_settings, print_report
from spiketorch.jobs.job import Curves, Finished, Outline, Snapshot
from spiketorch.jobs.ranks import Ranks, init_ranks
from spiketorch.jobs.running import announce, run_job
from spiketorch.jobs.simulating import measuring, results
from spiketorch.jobs.simulating.plan import SimulationPlan, make_plan
from spiketorch.jobs.simulating.stacking import description, stacked
from spiketorch.memory import require_memory
from spiketorch.per_run import distinct
from spiketorch.rng import Rng
from spiketorch.store.checkpoint import Checkpoint
from spiketorch.store.run_folder import CHECKPOINT, SIMULATION
from spiketorch.store.step_checksum import UsedNeuron, step_checksum

_COPIES = 3  # of the state: the simulation's, and two while a checkpoint is written
_CURVES = 4  # that an experiment adds, at most
_SHARES_TRACES = "shares_traces"  # in a checkpoint, since the backends keep the traces in different places
_SESSION = "session:"  # the start of the names of a session's state


def run_simulation(settings: Settings, explicit: Explicit, trusted: Collection[str] = ()) -> None:
    """Run the `simulate` command for one set of settings. The arguments are those of `command_settings`."""
    ranks = init_ranks()
    plan = make_plan(command_settings(settings, explicit, trusted, ranks))
    print_report(run_job(_SimulationJob(plan, ranks), ranks), Path(plan.run.out), ranks)


class _SimulationJob:
    hidden_measures = ()
    longest_block = 100

    def __init__(self, plan: SimulationPlan, ranks: Ranks) -> None:
        self._plan = plan
        self._ranks = ranks
        self._shard = ranks.shard(plan.simulations)
        self.epoch = 0
        self.end = plan.intervals
        self.outline = Outline(
            settings=plan.settings,
            out=Path(plan.run.out),
            resume=plan.run.resume,
            epochs=plan.intervals,
            unit="interval",
            real_runs=plan.simulations,
            cells=len(plan.cells),
            checkpoint_seconds=plan.run.checkpoint_seconds,
        )
        circuit = plan.cells[0].circuit
        curves = len(circuit.populations) + len(circuit.connections) + _CURVES
        what = f"the curves of runs={plan.run.runs} and duration={plan.run.duration:g}"
        require_memory(
            what, {"runs or duration, or raise interval": _COPIES * 8 * curves * plan.simulations * plan.intervals}
        )

    def require_resumable(self, saved: Checkpoint) -> None:
        run = self._plan.run
        done = saved.epoch * run.interval
        require(
            saved.epoch <= self.end,
            f"duration={run.duration:g} is less than the {done:g} ms that the run in {run.out} already has",
        )

    def is_complete(self, summary: Settings) -> bool:
        return summary.get("duration") == self._plan.run.duration

    def data_checksum(self) -> int:
        return 0

    def code_checksum(self, saved: Checkpoint | None) -> int:
        """The settings say all about a built-in circuit, neuron or rule."""
        plan = self._plan
        own_circuits = [description(each.circuit) for each in plan.cells if type(each.experiment) is Experiment]
        checksum = zlib.crc32(json.dumps(own_circuits).encode(), step_checksum(self._used_code()))
        require(
            saved is None or saved.step_checksum == checksum,
            f"the circuit, or one of its neurons or rules, differs from what the run in {plan.run.out} began with",
        )
        return checksum

    def _used_code(self) -> Iterator[UsedNeuron]:
        """Yield the neurons and the handlers of all cells."""
        plan = self._plan
        circuit = stacked([each.circuit for each in plan.cells], plan.run.runs, range(plan.simulations))
        layout = self._session.drawn.layout
        sized = [(each.neuron, each.size) for each in circuit.populations.values() if isinstance(each, Population)]
        for connection in circuit.connections.values():
            if connection.rule is not None:
                step = layout.population[connection.post].step
                handlers = handlers_of(connection, plan.simulations, step.variables if step else ())
                sized += [(each, 1) for each in handlers.values()]
        for neurons, size in sized:
            for neuron in distinct("neuron", neurons, plan.simulations)[0]:
                owner, _ = neuron._source()
                if not type(owner).__module__.startswith("spiketorch."):
                    yield UsedNeuron(neuron, size, circuit.dt)

    def start(self, saved: Checkpoint | None) -> Settings:
        run = self._plan.run
        ranks = self._ranks
        device = (
            ranks.device(run.device, run.backend)
            if run.backend == "torch" or run.device.startswith("cuda")
            else run.device
        )
        self._engine = select_circuit_engine(run.backend, str(device), run.dtype)
        torch.set_num_threads(ranks.threads(run.threads))
        self._session = self._new_session(self._shard, saved)
        shapes = ranks.all_gather({name: each.shape[1:] for name, each in self._session.drawn.state.items()})
        require(
            all(each == shapes[0] for each in shapes),
            "the cells of this sweep differ in their state variables. Run it without ranks",
        )
        self.epoch = saved.epoch if saved else 0
        what = f"Resuming at {self._session.simulation.time:g} ms" if saved else "Simulating"
        return announce(f"{what}: {self._plan.simulations} runs", self._engine, ranks)

    def _draw(self, simulations: range) -> DrawnCircuit:
        run = self._plan.run
        circuit = stacked([each.circuit for each in self._plan.cells], run.runs, simulations)
        return draw_circuit(
            circuit.populations,
            circuit.connections,
            circuit.dt,
            np.array(simulations) % run.runs,
            run.seed,
            engine=self._engine,
            max_rate=run.max_rate,
            copies=_COPIES * self._ranks.local_size + self._ranks.size - 1,
        )

    def _new_session(self, simulations: range, saved: Checkpoint | None) -> Session:
        plan = self._plan
        drawn = self._draw(simulations)
        experiments = [plan.cells[each // plan.run.runs].experiment for each in simulations]
        session = experiments[0].session(
            simulation=Simulation(drawn, self._engine),
            drawn=drawn,
            experiments=experiments,
            rng=Rng.of(plan.run.seed, np.array(simulations) % plan.run.runs).fork("experiment"),
            interval=plan.run.interval,
        )
        if saved and saved.epoch:
            flags = saved.state.get(_SHARES_TRACES)
            drawn.share_traces(drawn.layout.shares_traces if flags is None else bool(flags.any()))
            expected = {name: torch.from_numpy(each) for name, each in _state_of(session).items()}
            stored = saved.state_like(expected, simulations, Path(plan.run.out, CHECKPOINT))
            for name, values in stored.items():
                expected[name].copy_(values)
            drawn.clock = round(saved.epoch * plan.run.interval / drawn.dt)
            with about(f"{Path(plan.run.out, CHECKPOINT)} is damaged"):
                check_arrays(drawn.layout, drawn.arrays)
            session.simulation = Simulation(drawn, self._engine)
        return session

    def advance(self, epochs: int) -> Curves:
        self.epoch += epochs
        return measuring.curves(self._session, epochs)

    def state(self) -> dict[str, np.ndarray]:
        return {name: each.copy() for name, each in _state_of(self._session).items()}

    def snapshot(self) -> Snapshot:
        samples = measuring.weight_samples(self._session.drawn, self._plan.run.runs)
        return Snapshot({f"weights/{name}": each[None] for name, each in samples.items() if len(each)}, [])

    def finish(self, finished: Finished | None) -> Settings | None:
        drawn = self._session.drawn
        if self._ranks.size > 1:
            state = self._ranks.gather(drawn.state)
            drawn = drawn if finished is None else self._with_all_runs(state)
        if finished is None:
            return None
        if can_be_saved(drawn.layout):
            save(drawn, finished.folder.path / SIMULATION)
        final = measuring.final_arrays(drawn, self._plan.run.runs)
        return results.write_results(self._plan, finished, final | measuring.raster_arrays(self._session))

    def _with_all_runs(self, state: Mapping[str, np.ndarray]) -> DrawnCircuit:
        drawn = self._draw(range(self._plan.simulations))
        for name, values in state.items():
            drawn.arrays[name][:] = values
        return dataclasses.replace(drawn, clock=self._session.drawn.clock)


def _state_of(session: Session) -> dict[str, np.ndarray]:
    drawn = session.drawn
    own = {_SESSION + name: each for name, each in session.state.items()}
    return drawn.state | own | {_SHARES_TRACES: np.full((drawn.runs, 1), drawn.layout.shares_traces)}
