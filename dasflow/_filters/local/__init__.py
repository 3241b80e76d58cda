"""Localisation: tiles of nearby variables, and analyses made of dense products on them."""
