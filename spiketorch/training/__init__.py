"""The epoch loop and evaluation. It yields numbers and writes no file."""
