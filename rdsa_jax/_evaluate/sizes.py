"""How many array elements a chunk of measurements may hold."""

CHUNK_ELEMENTS = 2**22  # the most in any one array of a chunk
CACHE_ELEMENTS = 2**17  # about what a core's cache holds
