"""The grid builder: choosing the grid, and filling it from batched dynamics."""
