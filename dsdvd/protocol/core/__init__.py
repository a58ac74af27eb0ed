"""What both profiles share: entries, the table, the log of changes, and neighbours."""
