"""`dsdvctl doctor`: why can't this node see its neighbour? It only ever reads."""
