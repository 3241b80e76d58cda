"""Time: exact clocks, the intervals between observations, and the inputs over them."""
