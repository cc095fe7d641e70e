"""The default for objectives that return residuals: damped Gauss–Newton on noisy slopes.

Start at `algorithm.py`, which has the terms, the pseudocode and a map of the other files.
"""
