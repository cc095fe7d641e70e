"""The default on plain values: the choice between its two engines, and what they share."""
