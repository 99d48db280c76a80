"""Thresholding, the graphical lasso and PDSCE, and choosing their penalty."""
