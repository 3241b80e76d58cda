"""The verbs, in a room each. `paths` lies below the other four, and `running` below three."""
