"""How the state moves between observations."""
