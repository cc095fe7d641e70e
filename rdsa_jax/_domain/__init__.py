"""Where points may lie: bounds, kinds, scales, known constraints and rounding."""
