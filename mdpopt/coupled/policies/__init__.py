"""What the parts do in any joint state, without a table of those."""
