"""The tasks: logic, spike mapping and labelled data. Each kind draws the same `Task` object."""
