"""The particle filter and its proposals."""
