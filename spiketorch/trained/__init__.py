"""What a training gives in Python: a `Result`, and a `Model` that can be used, tuned and kept."""
