"""Rigs, simulators, replay, spike detection and outputs."""
