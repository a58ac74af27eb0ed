"""Many runs at once, for scripts/sim-schedules and scripts/sim-bench."""
