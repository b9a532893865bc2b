"""What data in memory say about themselves: their columns, their ids and their dates."""
