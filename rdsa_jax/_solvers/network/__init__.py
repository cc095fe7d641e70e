"""The default's engine for networks and policies. `engine.py` has the outline of a step."""
