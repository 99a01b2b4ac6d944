"""SQL over a corpus and its layers, on DuckDB."""
