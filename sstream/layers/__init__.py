"""What sstream's layers hold: their metadata, their columns, and readers of their words."""
