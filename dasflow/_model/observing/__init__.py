"""How the state is observed."""
