"""The conditions of Grüning & Sporea 2012, trained one after another into one folder."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from spiketorch.checks import Count, Index, Settings, require
from spiketorch.jobs.batch import make_trainer, start_engine
from spiketorch.jobs.memory import require_memory
from spiketorch.jobs.plan import BatchSettings, Plan, make_plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.jobs.results import versions
from spiketorch.kernels.selection import Engine
from spiketorch.learning.rules import ReSuMe
from spiketorch.paper import claims, published
from spiketorch.paper.figures import reproduction_figures
from spiketorch.presets import preset
from spiketorch.report.run_figures import rendered
from spiketorch.report.tables import as_csv, as_markdown, as_rows
from spiketorch.statistics import Arrays
from spiketorch.store.run_folder import RunFolder, write_all
from spiketorch.training.history import train_to_end

_RECORDED = "hidden20_xor"
_LONG = 5  # times the epochs: the paper's 10,000


@dataclass(frozen=True, kw_only=True)
class Reproduction(BatchSettings):
    out: str | None = None  # None: a new folder under outputs/
    epochs: Count = BatchSettings.epochs
    scaling: str = "ordered"
    extra: bool = True  # the runs beyond Table 1 that four of the claims need
    record: tuple[Index, ...] = (0,)  # the networks whose course is drawn


def _conditions(settings: Reproduction) -> Iterator[tuple[str, Plan]]:
    shared = {field.name: getattr(settings, field.name) for field in dataclasses.fields(BatchSettings)}
    shared["scaling"] = preset("scaling", settings.scaling)

    def plan(network: str, operation: str, **changes: object) -> Plan:
        return make_plan(shared | {"network": preset("network", network), "task": {"operation": operation}} | changes)

    for network, operation in published.PUBLISHED:
        name = f"{network}_{operation}"
        yield name, plan(network, operation, record=settings.record if name == _RECORDED else ())
    if settings.extra:
        yield "direct20_xor_long", plan("direct20", "xor", epochs=_LONG * settings.epochs)
        yield "hidden20_xor_causal", plan("hidden20", "xor", rule={"acausal_ratio": 0})
        for factor in claims.RATE_FACTORS:
            rule = {"learning_rate": factor * ReSuMe.learning_rate}
            yield f"hidden20_xor_rate{factor}", plan("hidden20", "xor", rule=rule)


def reproduce(settings: Reproduction) -> None:
    require(settings.out != "", "out must name a folder")
    out = Path(settings.out or time.strftime("outputs/%Y-%m-%d/%H-%M-%S")).expanduser()
    plans = dict(_conditions(settings))
    ranks = Ranks()
    folder = RunFolder(out)
    epochs = sum(plan.run.epochs for plan in plans.values())
    largest = plans[_RECORDED]
    whole = dataclasses.replace(largest, run=dataclasses.replace(largest.run, epochs=epochs))
    require_memory(whole, ranks)
    with folder.locked():
        folder.require_unused()
        engine = start_engine(settings, ranks)
        run_info = {"backend": engine.backend, "device": str(engine.device)}
        print(f"Training {len(plans)} conditions, backend {run_info['backend']} on {run_info['device']}", flush=True)
        began = time.perf_counter()
        arrays = _train(plans, engine, epochs) | {
            "kind": np.array("reproduction"),
            "scaling": np.array(settings.scaling),
        }
        timed_info = run_info | {"train_seconds": time.perf_counter() - began, "versions": versions()}
        print(_write(folder, settings, arrays, timed_info))
    print(f"Results: {out} (table.csv, table.md, figures)")


def _train(plans: dict[str, Plan], engine: Engine, epochs: int) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    with tqdm(total=epochs, unit="epoch", disable=None, leave=False) as progress:
        for name, plan in plans.items():
            progress.set_description_str(name)
            trainer = make_trainer(plan, engine, range(plan.networks))
            curves = train_to_end(trainer, plan.run.epochs, progress.update)
            task = trainer.task
            arrays |= {f"ste_{name}": curves["ste"], f"le_{name}": curves["le"]}
            if name == _RECORDED:
                arrays |= {"output_spikes": curves["output_spikes"], "record": np.array(plan.run.record, int)}
                arrays |= {"targets": task.targets.numpy(), "labels": task.labels.numpy(), "dt": np.array(task.dt)}
    return arrays


def _write(folder: RunFolder, settings: Reproduction, arrays: Arrays, run_info: Settings) -> str:
    """Write the reproduction's folder, and return the report to print."""
    rows = published.records(arrays)
    verdicts = [each._asdict() for each in claims.check_claims(arrays)]
    report = "\n\n".join(
        [
            f"Mean of {settings.runs} runs +- its standard error, with scaling={settings.scaling}. "
            "In brackets: the paper's, for epochs 900-999 and 1900-1999.",
            published.markdown(arrays),
            as_markdown([{name.capitalize(): text for name, text in each.items()} for each in verdicts]),
        ]
    )
    given = dataclasses.asdict(settings) | {"out": str(folder.path), "record": list(settings.record)}
    folder.write_results(arrays)
    folder.write_config(given, repeatable=False)
    write_all(folder.path, {"table.csv": as_csv(as_rows(rows)), "table.md": f"{report}\n".encode()})
    write_all(folder.path / "figures", rendered(reproduction_figures(arrays)))
    folder.write_summary(given | run_info | {"table": rows, "claims": verdicts})
    return f"\n{report}\n"
