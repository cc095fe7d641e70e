"""The default method. docs/auto.md describes it."""
