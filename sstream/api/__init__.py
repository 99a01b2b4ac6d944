"""The public functions, one for each command. They open what the user names, and call the recipe's stages."""
