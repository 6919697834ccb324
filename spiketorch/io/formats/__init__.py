"""A file for each format. A format only reads: it gives a `Recording`, a `Table` or `Variables`."""
