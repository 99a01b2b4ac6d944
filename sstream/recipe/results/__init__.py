"""What a run leaves behind: error rates, their analysis, and the folder that holds them."""
