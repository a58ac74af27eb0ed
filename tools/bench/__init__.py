"""scripts/bench: dsdvd and its peers in the same lab scenarios."""
