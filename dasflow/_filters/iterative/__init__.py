"""Filters that go back some observations, and run the model again."""
