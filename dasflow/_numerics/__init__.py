"""The maths on plain arrays: covariances, factors, the Gaussian update and random draws."""
