"""The ways in, and attending to the user while a run goes on."""
