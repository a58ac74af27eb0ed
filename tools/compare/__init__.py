"""scripts/compare-ns3: our simulator and ns-3's on the same movement and flows."""
