"""The default's engine for a loss with a basin. docs/auto.md describes it."""
