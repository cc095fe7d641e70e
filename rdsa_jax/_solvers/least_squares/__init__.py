"""The default for objectives that return residuals: Gauss–Newton on noisy slopes."""
