"""Constraints that are read on a step's own probes, for the default's two engines."""
