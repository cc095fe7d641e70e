"""Measuring an unchanged JAX function at low-rank probes, without writing them out."""
