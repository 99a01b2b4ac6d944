"""Models in the format of Hugging Face's transformers. This package alone imports that library, and only on use."""
