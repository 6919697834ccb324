"""The run folder and its formats. This package knows nothing of a `Plan`."""
