"""From what the user gave, through the one loop over time, to a `Result`."""
