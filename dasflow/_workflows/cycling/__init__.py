"""The one cycle of forecast and analysis, and the state that it carries."""
