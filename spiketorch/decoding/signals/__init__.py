"""A continuous signal, such as a position, that is decoded from a continuous recording."""
