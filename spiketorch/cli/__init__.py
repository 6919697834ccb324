"""Hydra, arguments and exit codes. Hydra stops here."""
