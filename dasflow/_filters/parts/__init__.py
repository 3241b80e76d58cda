"""Swappable parts that several filters share."""
