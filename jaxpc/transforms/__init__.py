"""Pure functions from circuits to circuits: restructure, reduce depth, multiply, normalise."""
