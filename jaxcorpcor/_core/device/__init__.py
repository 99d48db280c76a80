"""What steers XLA or a device. It changes the speed and the rounding of a result, nothing else."""
