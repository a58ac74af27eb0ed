"""Who can hear whom: shared by the simulator and the lab."""
