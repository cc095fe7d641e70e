"""Opening what earlier releases saved."""
