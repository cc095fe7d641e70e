"""The measuring seam: points and keys in, values out."""
