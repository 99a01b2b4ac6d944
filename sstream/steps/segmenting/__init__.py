"""Steps that cut long recordings by their loose transcripts."""
