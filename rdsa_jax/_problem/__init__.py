"""The user's problem as checked values."""
