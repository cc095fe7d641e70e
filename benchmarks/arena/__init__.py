"""Noisy problems for comparing optimizers at equal budgets. docs/comparison.md describes them."""
