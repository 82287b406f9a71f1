"""What a coupled problem is: its blocks as arrays, its resources, and their names."""
