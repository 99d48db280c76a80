"""What the commands and the genes module share: the estimators, their options, and advice."""
