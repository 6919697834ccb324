"""Logic, spike mapping and labelled data. Each makes the same `Task`."""
