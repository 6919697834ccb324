"""What the numbers in a file mean. Each layout says whether the data fits it, and `choice` takes the one that does."""
