"""Budgets, stops, history and results, and the two drivers that join a method to an evaluator."""
