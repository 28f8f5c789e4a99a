"""Measures the engine on this machine, beside the least that its transport allows."""
