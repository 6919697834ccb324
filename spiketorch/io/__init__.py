"""From the files that labs have to spikes in trials, or to a table of features."""
