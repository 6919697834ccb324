"""The run folder and its formats. It knows no Plan."""
