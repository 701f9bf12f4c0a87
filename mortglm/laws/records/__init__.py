"""Laws fitted to individual lives, by their exact likelihood."""
