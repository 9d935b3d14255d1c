"""Getting a file by way of its recipe, where that costs the link less than the file itself."""
