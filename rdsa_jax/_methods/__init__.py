"""The algorithms, and the one wrapper that makes each an Optax transformation."""
