"""What a model is: the grid, the discretizer, the two stores, and readers of tables and arrays."""
