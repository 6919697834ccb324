"""The conditions of Grüning & Sporea 2012, trained one after another into one folder."""

import dataclasses
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from spiketorch.checks import Count, Index, require
from spiketorch.experiment import folder, results
from spiketorch.experiment.job import make_trainer, start_engine
from spiketorch.experiment.memory import require_room
from spiketorch.experiment.settings import FORMAT_VERSION, Batch, Plan, Settings, make_plan, preset
from spiketorch.experiment.team import Team
from spiketorch.kernels.selection import Engine
from spiketorch.learning.rules import ReSuMe
from spiketorch.report import claims, published
from spiketorch.report.statistics import Arrays
from spiketorch.report.tables import as_markdown, records_as_csv
from spiketorch.training.history import complete

_RECORDED = "hidden20_xor"
_LONG = 5  # times the epochs: the paper's 10,000


@dataclass(frozen=True, kw_only=True)
class Reproduction(Batch):
    out: str | None = None  # None: a new folder under outputs/
    epochs: Count = Batch.epochs
    scaling: str = "ordered"
    extra: bool = True  # the runs beyond Table 1 that four of the claims need
    record: tuple[Index, ...] = (0,)  # the networks whose course is drawn


def _conditions(settings: Reproduction) -> Iterator[tuple[str, Plan]]:
    shared = {field.name: getattr(settings, field.name) for field in dataclasses.fields(Batch)}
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
    plans, team = dict(_conditions(settings)), Team()
    epochs, largest = sum(plan.run.epochs for plan in plans.values()), plans[_RECORDED]
    whole = dataclasses.replace(largest, run=dataclasses.replace(largest.run, epochs=epochs))
    require_room(whole, team.device(settings.device, settings.backend))
    with folder.claimed(out):
        folder.require_unused(out)
        engine = start_engine(settings, team)
        facts = {"backend": engine.backend.NAME, "device": str(engine.device)}
        print(f"Training {len(plans)} conditions, backend {facts['backend']} on {facts['device']}", flush=True)
        began = time.perf_counter()
        arrays = _train(plans, engine, epochs) | {
            "kind": np.array("reproduction"),
            "scaling": np.array(settings.scaling),
        }
        facts_of_run = facts | {"train_seconds": time.perf_counter() - began, "versions": results.versions()}
        print(_write(out, settings, arrays, facts_of_run))
    print(f"Results: {out} (table.csv, table.md, figures)")


def _train(plans: dict[str, Plan], engine: Engine, epochs: int) -> dict[str, np.ndarray]:
    arrays: dict[str, np.ndarray] = {}
    with tqdm(total=epochs, unit="epoch", disable=None, leave=False) as progress:
        for name, plan in plans.items():
            progress.set_description_str(name)
            trainer = make_trainer(plan, engine, range(plan.networks))
            curves, task = complete(trainer, plan.run.epochs, progress.update), trainer.task
            arrays |= {f"ste_{name}": curves["ste"], f"le_{name}": curves["le"]}
            if name == _RECORDED:
                arrays |= {"output_spikes": curves["output_spikes"], "record": np.array(plan.run.record, int)}
                arrays |= {"targets": task.targets.numpy(), "labels": task.labels.numpy(), "dt": np.array(task.dt)}
    return arrays


def _write(out: Path, settings: Reproduction, arrays: Arrays, facts: Settings) -> str:
    """Returns the report."""
    rows, verdicts = published.records(arrays), [each._asdict() for each in claims.verdicts(arrays)]
    report = "\n\n".join(
        [
            f"Mean of {settings.runs} runs +- its standard error, with scaling={settings.scaling}. "
            "In brackets: the paper's, for epochs 900-999 and 1900-1999.",
            published.markdown(arrays),
            as_markdown([{name.capitalize(): text for name, text in each.items()} for each in verdicts]),
        ]
    )
    given = dataclasses.asdict(settings) | {"out": str(out), "record": list(settings.record)}
    folder.write_results(out, arrays)
    folder.write(out / folder.CONFIG, folder.as_yaml({"format_version": FORMAT_VERSION} | given).encode())
    folder.write(out / "table.csv", records_as_csv(rows))
    folder.write(out / "table.md", f"{report}\n".encode())
    folder.write_figures(out / "figures", arrays)
    folder.write_summary(out, given | facts | {"table": rows, "claims": verdicts})
    return f"\n{report}\n"
