"""The run loop: it repeats a transformation within a budget and reports the result."""
