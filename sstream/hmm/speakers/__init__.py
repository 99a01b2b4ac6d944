"""Feature transforms, and their adaptation to a speaker."""
