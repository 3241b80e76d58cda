"""States of any shape and structure, and the flat vectors that filters see in their place."""
