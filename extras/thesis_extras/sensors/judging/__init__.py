"""How far each position can be trusted, and the map as a whole."""
