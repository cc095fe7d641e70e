"""A request's values: by `vmap`, in chunks, over devices or on the host."""
