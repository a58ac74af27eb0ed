"""What is run from a checkout, and is not shipped: the benchmarks and the installer."""
