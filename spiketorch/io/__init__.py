"""Reads the files that labs have, as spikes in trials or as a table of features."""
