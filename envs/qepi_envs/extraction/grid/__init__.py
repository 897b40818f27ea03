"""What the routes to a grid share: choosing the grid, and filling it from batched dynamics."""
