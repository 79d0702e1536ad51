"""Turns a circuit's structure into a schedule, and runs it in a semiring."""
