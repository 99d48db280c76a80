"""Tests of correlations and of their differences, edge tests, and the strongest pairs."""
