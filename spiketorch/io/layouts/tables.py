"""Tables with headers. Their names state the layout, so at most one fits."""

from spiketorch.checks import InputError
from spiketorch.io.layouts import rasters, spike_rows
from spiketorch.io.recording import Recording
from spiketorch.io.table import Table


def from_table(table: Table) -> Recording | Table:
    """Return the spikes of a table, or the table itself if its rows are trials of features."""
    options = table.options
    setting = table.options._setting
    options.use("layout")
    if options.allows("events", "nest") and spike_rows.holds_spikes(table):
        return rasters.from_long(table) or spike_rows.from_rows(table)
    if options.allows("raster") and (found := rasters.from_wide(table)):
        return found
    if options.wanted == "anything" and options.allows("features"):
        return table
    if not options.layout and (found := spike_rows.from_columns(table)):
        return found
    raise InputError(
        f"{table.source} has no column of spike times. Set {setting('time_column')} to one of {table.listing}"
    )
