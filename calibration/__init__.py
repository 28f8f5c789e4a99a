"""Fit, select, judge and report."""
