"""`design`: a quadratic design, checked on the closed loop and trained there if need be."""
