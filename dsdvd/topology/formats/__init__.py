"""One reader for each kind of topology file. Each fills a `Draft`."""
