"""What a solve returns: queries, statistics and files."""
