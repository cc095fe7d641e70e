"""The default's engine for networks and policies."""
