"""Address a filter's and a model's settings by dotted path."""
