"""What the status pages share: the server, its guards, the style sheet and the script."""
