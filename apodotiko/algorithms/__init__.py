"""What clients contribute, and how the server moves on from the reduction of it."""
