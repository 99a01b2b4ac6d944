"""The page of `sstream review`, and its server."""
