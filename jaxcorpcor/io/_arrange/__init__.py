"""From genes x samples to one donors x tissues matrix per gene."""
