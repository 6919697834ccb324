"""The readable definition of each kernel, for any device."""
