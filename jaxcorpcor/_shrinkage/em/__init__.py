"""Shrinkage with missing cells, by penalised EM."""
