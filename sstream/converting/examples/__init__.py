"""The programs that are copied into a converted model's folder as example.py. They import nothing of sstream."""
