"""Where to probe: each scheme knows its directions and how to weigh what they measure."""
