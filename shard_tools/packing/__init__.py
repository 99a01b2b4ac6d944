"""Writing a source's audio into a corpus, and comparing a source with what was packed before."""
