"""Episodes from a table, a batched simulator or a Gymnasium environment, behind one interface."""
