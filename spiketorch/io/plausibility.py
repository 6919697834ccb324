"""The checks that follow every format and layout. They catch what no recording looks like, and idle settings."""

from collections.abc import Sequence

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording

_SAMPLE = 100_000  # spikes
_MUST_APPLY = (
    "time_unit",
    "sample_rate",
    "layout",
    "time_column",
    "neuron_column",
    "trial_column",
    "label_column",
    "onset_column",
    "group_column",
    "axes",
    "decimal",
    "encoding",
    "keep_trials",
    "keep_units",
    "test_groups",
)


def require_plausible(found: Recording, options: Request) -> None:
    """Refuse spikes that nearly all repeat one or two times, or that each have a neuron of their own."""
    times = found.times[:: 1 + len(found.times) // _SAMPLE]
    neurons = len(found.neuron_names)
    setting = options._setting
    start = f"{found.source} was read as {found}, and"
    escape = f"If that is right, set {setting('guards')}=false"
    values, counts = np.unique(times, return_counts=True)
    many = len(found.times) > 4 * neurons * len(found.trial_names) or neurons == len(found.trial_names) == 1
    if len(times) >= 16 and many and np.sort(counts)[-2:].sum() > 0.9 * len(times) and options.layout != "raster":
        common = " and ".join(f"{each:g}" for each in np.sort(values[counts.argsort()[-2:]]))
        raise InputError(
            f"{start} nearly all lie at {common} ms. If the numbers are counts in bins, set {setting('layout')}="
            f"raster. If other numbers are the times, set {setting('time_column')}. {escape}"
        )
    if (
        neurons >= 50
        and neurons <= len(found.times) * 1.05
        and len(found.times) <= (2 if found.numbered else 1.05) * neurons
    ):
        counts_rows = np.mean(np.diff(found.times[found.neuron.argsort(kind="stable")]) >= 0) > 0.8
        is_guess = found.numbered and not (options.layout or options.axes)
        are_times = any("." in each and each.replace(".", "", 1).isdecimal() for each in found.neuron_names[:50])
        settings = ", ".join(map(setting, ("neuron_column", "time_column", "layout")))
        message = f"{start} hardly any neuron fires twice. Check {settings}"
        require(not (is_guess or are_times or (counts_rows and not found.numbered)), f"{message}. {escape}")
        note(message)


def require_trials_within(
    found: Recording, onsets: np.ndarray, ends: np.ndarray, source: str, options: Request
) -> np.ndarray:
    """Refuse trials that mostly lie outside the recording, or all at one place. Returns a mask of those outside."""
    first = found.times.min()
    last = found.times.max()
    start = options.start or 0
    earliest = np.nanmin(onsets, initial=np.inf)
    latest = np.nanmax(onsets, initial=-np.inf)
    require(earliest <= latest, f"{source}: no trial has an onset")
    outside = (onsets + ends <= first) | (onsets + start > last)
    ratio = last / max(latest + np.nanmedian(ends[np.isfinite(ends)]) if np.isfinite(ends).any() else latest, 1e-9)
    advice = (
        f"the spikes lie from {first / 1000:g} to {last / 1000:g} s, the onsets from {earliest / 1000:g} to "
        f"{latest / 1000:g} s. "
        + "The spike times may be stored in ms where s are expected. " * bool(300 < ratio < 5000)
        + f"Check the units of both, and {options._setting('onset_column')}"
    )
    require(outside[~np.isnan(onsets)].mean() <= 0.5, f"{source}: most trials lie outside the recording: {advice}")
    if options.guards and len(onsets) > 9:
        require(
            latest - earliest > min(np.nanmedian(ends) - start, (last - first) / 500),
            f"{source}: all trials overlap: {advice}",
        )
        if latest - earliest < (last - first) / 300:
            note(f"{source}: the trials cover only a tiny part of the recording: {advice}")
    return outside


def require_applied(source: str, options: Request, headers: Sequence[str]) -> None:
    """Refuse a setting that had no effect. `headers` are those of all columns and arrays that were opened."""
    idle = [name for name in _MUST_APPLY if getattr(options, name) and name not in options.applied]
    idle += ["ignore_columns"] * any(not names.find_named(name, headers) for name in options.ignore_columns)
    for name in idle:
        value = getattr(options, name)
        held = f". The file holds {names.comma_list(headers)}" * bool(headers)
        raise InputError(
            f"{options._setting(name)}={list(value) if isinstance(value, tuple) else value} does not apply to "
            f"{source}, or contradicts what it states. Leave it out{held}"
        )
