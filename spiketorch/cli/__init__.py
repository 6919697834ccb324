"""The command line: Hydra, arguments and exit codes. No other folder imports Hydra."""
