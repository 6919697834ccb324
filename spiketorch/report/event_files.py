"""TensorBoard event files.

torch's `SummaryWriter` spends longer on a scalar than a whole epoch may take, and writes from a
thread that hides a full disk. So events are built here and written in place.
"""

import io
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import HistogramProto, Summary, SummaryMetadata
from tensorboard.compat.proto.tensor_pb2 import TensorProto
from tensorboard.compat.proto.types_pb2 import DT_STRING
from tensorboard.summary.writer.record_writer import RecordWriter


class EventFile:
    """A new file in `folder`. TensorBoard discards what earlier files hold from `purge_step` on."""

    def __init__(self, folder: Path, purge_step: int) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        # TensorBoard reads files in the order of their names, and the clocks of two nodes may disagree.
        numbers = (int(path.suffix[1:]) for path in folder.glob("events.out.tfevents.[0-9][0-9][0-9][0-9][0-9][0-9]"))
        self._path = folder / f"events.out.tfevents.{max(numbers, default=0) + 1:06}"
        start = Event(step=purge_step, session_log=SessionLog(status=SessionLog.START))
        self._append([Event(file_version="brain.Event:2"), start])

    def write(self, steps: Iterable[tuple[int, Iterable[Summary.Value]]]) -> None:
        self._append(Event(step=step, summary=Summary(value=values)) for step, values in steps)

    def _append(self, events: Iterable[Event]) -> None:
        buffer = io.BytesIO()
        now = time.time()
        writer = RecordWriter(buffer)
        for event in events:
            event.wall_time = now
            writer.write(event.SerializeToString())
        with self._path.open("ab") as file:
            file.write(buffer.getvalue())


def scalars(values: Mapping[str, float]) -> list[Summary.Value]:
    return [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]


def histogram(tag: str, values: np.ndarray) -> Summary.Value:
    flat = values.ravel().astype(float)
    counts, edges = np.histogram(flat, 40, (flat.min() - 1e-6, flat.max() * (1 + 1e-9 * np.sign(flat.max())) + 1e-6))
    proto = HistogramProto(
        min=flat.min(),
        max=flat.max(),
        num=len(flat),
        sum=flat.sum(),
        sum_squares=np.square(flat).sum(),
        bucket_limit=edges[1:].tolist(),
        bucket=counts.tolist(),
    )
    return Summary.Value(tag=tag, histo=proto)


def image(tag: str, png: bytes) -> Summary.Value:
    width = int.from_bytes(png[16:20])
    height = int.from_bytes(png[20:24])
    return Summary.Value(
        tag=tag, image=Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
    )


def plain_text(tag: str, text: str) -> Summary.Value:
    """Make a text summary. It is indented, because TensorBoard would otherwise read it as Markdown."""
    block = "\n".join(f"    {line}" for line in text.splitlines())
    return Summary.Value(
        tag=tag,
        tensor=TensorProto(dtype=DT_STRING, string_val=[block.encode(errors="replace")]),
        metadata=SummaryMetadata(plugin_data=SummaryMetadata.PluginData(plugin_name="text")),
    )
