"""One run as pure functions, and its result."""
