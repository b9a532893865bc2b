"""From the edge precisions of a clustering to labels, probabilities and relevant features."""
