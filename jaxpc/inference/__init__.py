"""Queries, sampling and decoding."""
