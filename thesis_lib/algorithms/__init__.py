"""The algorithms of the thesis as printed."""
