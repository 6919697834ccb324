"""From settings to a run folder: validation, checkpoints, ranks and results. Hydra stops here."""
