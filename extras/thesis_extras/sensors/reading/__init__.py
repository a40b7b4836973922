"""From files and tables, as people save them, to a network in one unit."""
