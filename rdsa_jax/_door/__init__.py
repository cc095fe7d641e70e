"""The user's labels, models and signatures, turned into plain pytrees and back."""
