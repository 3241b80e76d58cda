"""Arrays, covariances, factorisations and the Gaussian update. Knows no model or filter."""
