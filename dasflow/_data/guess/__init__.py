"""Guess the options that the user left out, and say where a guess is in doubt."""
