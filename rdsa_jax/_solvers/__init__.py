"""The algorithms. Each says where to measure, and is told what was found."""
