"""What every other folder shares: the types of ask and tell, and argument checks."""
