"""Dense, sparse and matrix-free linear algebra."""
