"""Classification, regression and CCA on shrunk correlations."""
