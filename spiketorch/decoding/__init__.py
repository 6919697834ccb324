"""All that concerns labelled data: its splits, codecs, baselines and evidence, and the answers to new data."""
