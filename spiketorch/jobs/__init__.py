"""Turns settings into a validated `Plan`, and runs it."""
