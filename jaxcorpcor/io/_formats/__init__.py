"""The formats of expression data, each read as genes x samples."""
