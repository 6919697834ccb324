"""Files of spikes and of features, and Neo objects, to and from spike times."""
