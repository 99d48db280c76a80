"""What every estimator stands on: inputs, the compiled decorator, safe numerics and loops."""
