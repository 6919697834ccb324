"""Arrays over time, with a target for each trial or for each step."""
