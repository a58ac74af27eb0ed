"""What the profiles are built on: entries, the table, the log of changes, and neighbours."""
