"""Stochastic approximation at first and second order: RDSA, SPSA and their relatives."""
