"""Readers of tables with a row for each utterance: CSV, JSON, spreadsheets and parquet."""
