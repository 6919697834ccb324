"""One file for each format. Its `read` only reads, and returns a `Recording`, a `Table` or `Variables`."""
