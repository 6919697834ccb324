"""Trials with one label each: spikes that were recorded, a table of features, or the Yin-Yang task."""
