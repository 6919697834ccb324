"""A validated Plan, and running it."""
