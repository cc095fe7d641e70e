"""Where a run executes: on devices, on the host, or inside the user's own trace."""
