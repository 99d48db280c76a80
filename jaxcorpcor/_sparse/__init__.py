"""The estimators that CorShrink is compared with, and the tools to compare them."""
