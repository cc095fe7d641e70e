"""Optax: each algorithm as a transformation, and a user's chain as a method."""
