"""`rdsa.global_search()`: the best of many minima in a box. `algorithm.py` has the outline."""
