"""Rewrites that make a traced step fast on a CPU. They change no result beyond rounding."""
