"""What is done with a shrunk correlation: edge tests, classifiers, regression and CCA."""
