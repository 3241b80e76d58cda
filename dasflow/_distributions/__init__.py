"""Gaussians, mixtures and ensembles: what priors and filter states are made of."""
