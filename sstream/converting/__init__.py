"""Write a model for a runtime that needs neither sstream nor torch."""
