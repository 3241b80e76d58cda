"""A Kalman analysis that a network helps: what it reads, the network, and the update."""
