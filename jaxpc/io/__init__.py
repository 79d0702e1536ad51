"""Circuits, vtrees and grammars in files."""
