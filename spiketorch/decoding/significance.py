"""The level at which all tests against chance are made."""

SIGNIFICANCE = 0.05
