"""The engine: spike blocks in, estimates out."""
