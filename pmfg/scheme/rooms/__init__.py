"""Solid cells, exits and arrivals."""
