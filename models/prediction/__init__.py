"""From results and new sites or times to predictive laws and scores."""
